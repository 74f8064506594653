/* Preloaded, it makes one kind of call hang on every path that holds "/nfs", as when a hard mount's server is gone.
 * The file that HANG_SWITCH names holds the name of the call, and the call goes on once it holds another.
 * Each call that hangs adds its path to the file that HANG_LOG names. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int is_switched_to(const char *call) {
    char text[32] = {0};
    long file = syscall(SYS_openat, AT_FDCWD, getenv("HANG_SWITCH"), O_RDONLY);
    if (file < 0) return 0;
    syscall(SYS_read, file, text, sizeof text - 1);
    syscall(SYS_close, file);
    return strcmp(text, call) == 0;
}

static void hang(const char *call, const char *path) {
    int saved = errno;
    if (path && strstr(path, "/nfs") && is_switched_to(call)) {
        long log = syscall(SYS_openat, AT_FDCWD, getenv("HANG_LOG"), O_WRONLY | O_APPEND | O_CREAT, 0600);
        dprintf((int)log, "%s %s\n", call, path);
        syscall(SYS_close, log);
        while (is_switched_to(call)) usleep(20000);
    }
    errno = saved;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if (flags & O_CREAT) hang("create", path);
    return REAL(open64)(path, flags, mode);
}

int close(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0) hang("close", path);
    return (int)syscall(SYS_close, file);
}

int rename(const char *from, const char *to) {
    hang("rename", to);
    return REAL(rename)(from, to);
}

int statx(int dir, const char *path, int flags, unsigned mask, struct statx *found) {
    hang("stat", path);
    return REAL(statx)(dir, path, flags, mask, found);
}
