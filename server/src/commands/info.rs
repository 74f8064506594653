//! The text of INFO.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{LazyLock, OnceLock};

use perdure_formats::REDIS_VERSION;
use perdure_formats::info::Section;
use perdure_store::allocator::used_bytes;
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;

use super::table;
use crate::VERSION;
use crate::clients::{Client, ClientKind, Topic};
use crate::config::Setting;
use crate::memory::{Cgroup, uncounted_memory};
use crate::server::Server;

type Describe = fn(&mut Section, &Server, &Client);

/// The title, whether it is shown by default, and its fields.
const SECTIONS: &[(&str, bool, Describe)] = &[
    ("Server", true, process),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Replication", true, |out, server, _| server.shard().replication_report(server.now().monotonic).write_info(out)),
    ("CPU", true, cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, command_stats),
    ("Errorstats", true, error_stats),
    ("Latencystats", false, latency_stats),
    ("Cluster", true, |out, _, _| out.flag("cluster_enabled", false)),
    ("Keyspace", true, keyspace),
];

pub fn render(server: &Server, caller: &Client, names: Args) -> String {
    let is_named = |wanted: &str| names.iter().any(|name| is(name, wanted));
    let (wants_all, wants_default) =
        (is_named("all") || is_named("everything"), names.is_empty() || is_named("default"));
    let chosen =
        SECTIONS.iter().filter(|(title, is_default, _)| wants_all || wants_default && *is_default || is_named(title));
    let texts = chosen.map(|(title, _, describe)| {
        let mut section = Section::new(title);
        describe(&mut section, server, caller);
        section.into_text()
    });
    texts.collect::<Vec<_>>().join("\r\n")
}

fn process(out: &mut Section, server: &Server, _: &Client) {
    static EXECUTABLE: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_exe().unwrap_or_default());
    let (now, system) = (server.now(), rustix::system::uname());
    let uptime = now.since(server.stats().started().monotonic).as_secs();
    out.field("redis_version", REDIS_VERSION);
    out.field("server_name", "perdure");
    out.field("perdure_version", VERSION);
    out.field("redis_git_sha1", "00000000");
    out.field("redis_git_dirty", 0);
    out.field("redis_mode", "standalone");
    out.field("server_mode", "standalone");
    out.field(
        "os",
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy()).join(" "),
    );
    out.field("arch_bits", usize::BITS);
    out.field("multiplexing_api", "epoll");
    out.field("process_id", std::process::id());
    out.field("process_supervised", "no");
    out.field("run_id", server.shard().run_id());
    out.field("tcp_port", server.config().network.port);
    out.field("server_time_usec", now.wall.as_micros());
    out.field("uptime_in_seconds", uptime);
    out.field("uptime_in_days", uptime / 86_400);
    out.field("hz", 10);
    out.field("configured_hz", 10);
    out.field("lru_clock", now.wall.as_secs() % (1 << 24));
    out.field("executable", EXECUTABLE.display());
    out.field("config_file", server.config().file.clone().unwrap_or_default().display());
    out.flag("io_threads_active", server.config().network.io_threads > 1);
}

fn clients(out: &mut Section, server: &Server, caller: &Client) {
    let all = || server.clients().table().iter().chain([caller]);
    out.field(
        "connected_clients",
        server.clients().table().count() - all().filter(|client| client.kind() == ClientKind::Replica).count(),
    );
    out.field("cluster_connections", 0);
    out.field("maxclients", server.config().network.max_clients);
    out.field("client_recent_max_input_buffer", all().map(|client| client.input().capacity()).max().unwrap_or(0));
    out.field("client_recent_max_output_buffer", all().map(|client| client.replies_pending().len()).max().unwrap_or(0));
    out.field("blocked_clients", all().filter(|client| client.is_blocked()).count());
    out.field("tracking_clients", server.clients().tracking().client_count());
    out.field("pubsub_clients", all().filter(|client| !client.subscribed().is_empty()).count());
    out.field("watching_clients", server.shard().watches().client_count());
    out.field("clients_in_timeout_table", server.clients().waiters().deadline_count());
    out.field("total_watched_keys", server.shard().watches().key_count());
    out.field("total_blocking_keys", server.shard().blocked().key_count());
    out.field("total_blocking_keys_on_nokey", server.shard().blocked().group_key_count());
    let (actions, millis) = server.clients().pause().describe(server.now().monotonic);
    out.field("paused_reason", if millis > 0 { "client_pause" } else { "none" });
    out.field("paused_actions", actions);
    out.field("paused_timeout_milliseconds", millis);
}

/// One of this process's files in /proc. It stays open, since opening it costs several times as much as reading it.
struct ProcessFile(&'static str, OnceLock<File>);

static STAT: ProcessFile = ProcessFile("/proc/self/stat", OnceLock::new());
static STATM: ProcessFile = ProcessFile("/proc/self/statm", OnceLock::new());

impl ProcessFile {
    /// Its fields, after the command name if there is one.
    fn numbers(&self) -> Vec<u64> {
        let file = self.1.get().or_else(|| File::open(self.0).ok().map(|file| self.1.get_or_init(|| file)));
        let mut bytes = [0; 2048];
        let len = file.and_then(|file| file.read_at(&mut bytes, 0).ok()).unwrap_or(0);
        let text = String::from_utf8_lossy(&bytes[..len]);
        text.rsplit(')').next().unwrap_or_default().split_whitespace().map(|field| field.parse().unwrap_or(0)).collect()
    }
}

/// Where the memory is, in bytes.
pub struct MemoryUse {
    pub used: usize,
    pub peak: usize,
    pub resident: usize,
    pub startup: usize,
    pub clients: usize,
    /// What `maxmemory` does not count: the clients' memory, and what is on its way to the disk.
    pub uncounted: usize,
}

impl MemoryUse {
    pub fn of(server: &Server) -> Self {
        let used = used_bytes();
        Self {
            used,
            peak: server.stats().totals().peak_memory.max(used),
            resident: STATM.numbers().get(1).map_or(0, |&pages| pages as usize * rustix::param::page_size()),
            startup: server.stats().startup_memory(),
            clients: server.clients().table().memory(),
            uncounted: uncounted_memory(server.shard(), server.clients()),
        }
    }

    pub fn overhead(&self) -> usize {
        (self.startup + self.uncounted).min(self.used)
    }

    pub fn dataset(&self) -> usize {
        self.used - self.overhead()
    }

    /// As a multiple of what is used.
    pub fn share(&self, bytes: usize) -> f64 {
        bytes.max(1) as f64 / self.used.max(1) as f64
    }
}

fn memory(out: &mut Section, server: &Server, _: &Client) {
    let (memory, system) = (MemoryUse::of(server), rustix::system::sysinfo());
    let policy = Setting::find(b"maxmemory-policy").and_then(|setting| setting.get(server.config()));
    out.bytes("used_memory", memory.used);
    out.bytes("used_memory_rss", memory.resident);
    out.bytes("used_memory_peak", memory.peak);
    out.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 / memory.share(memory.peak)));
    out.field("used_memory_overhead", memory.overhead());
    out.field("used_memory_startup", memory.startup);
    out.field("used_memory_dataset", memory.dataset());
    out.bytes("total_system_memory", system.totalram as usize * system.mem_unit as usize);
    out.field("container_memory_limit", Cgroup::find().map_or(0, |cgroup| cgroup.limit));
    let (scripts, functions) = (&server.scripts().scripting().scripts, &server.scripts().scripting().functions);
    out.bytes("used_memory_lua", scripts.memory().vm_bytes);
    out.field("used_memory_vm_eval", scripts.memory().vm_bytes);
    out.field("used_memory_scripts_eval", scripts.memory().source_bytes);
    out.field("number_of_cached_scripts", scripts.count());
    out.field("number_of_functions", functions.function_count());
    out.field("number_of_libraries", functions.library_count());
    out.field("used_memory_vm_functions", functions.memory().vm_bytes);
    out.bytes("used_memory_vm_total", scripts.memory().vm_bytes + functions.memory().vm_bytes);
    out.field("used_memory_functions", functions.memory().source_bytes);
    out.bytes("used_memory_scripts", scripts.memory().source_bytes + functions.memory().source_bytes);
    out.bytes("maxmemory", server.config().memory.max);
    out.field("maxmemory_policy", policy.unwrap_or_default().escape_ascii());
    out.ratio("mem_fragmentation_ratio", memory.share(memory.resident));
    out.field("mem_fragmentation_bytes", memory.resident as i64 - memory.used as i64);
    out.field("mem_not_counted_for_evict", memory.uncounted);
    let replicas = server.clients().table().iter().filter(|client| client.kind() == ClientKind::Replica);
    let for_replicas: usize = replicas.map(Client::memory).sum();
    out.field("mem_replication_backlog", server.persistence().backlog().map_or(0, |(_, bytes)| bytes));
    out.field("mem_clients_slaves", for_replicas);
    out.field("mem_clients_normal", memory.clients.saturating_sub(for_replicas));
    out.field("mem_allocator", "mimalloc");
    out.field("active_defrag_running", u8::from(server.memory().defrag().is_running()));
    let (pending, freed) = server.persistence().cleanup_counts();
    out.field("lazyfree_pending_objects", pending);
    out.field("lazyfreed_objects", freed - server.stats().totals().freed_before);
}

fn persistence(out: &mut Section, server: &Server, _: &Client) {
    let settings = &server.config().persistence;
    server.persistence().describe(out, server.keyspace(), settings, server.shard().load_progress(), server.now());
}

fn stats(out: &mut Section, server: &Server, _: &Client) {
    let (stats, keys, syncs) = (server.stats().totals(), server.keyspace().stats(), server.shard().sync_counts());
    let (traffic, closed) = (server.clients().traffic(), server.clients().limits().disconnections());
    let [commands, received, sent] = server.stats().rates();
    out.field("total_connections_received", traffic.connections);
    out.field("total_commands_processed", stats.commands);
    out.field("instantaneous_ops_per_sec", commands as u64);
    out.field("total_net_input_bytes", traffic.bytes_received);
    out.field("total_net_output_bytes", traffic.bytes_sent);
    out.field("io_threaded_reads_processed", traffic.threaded_reads);
    out.field("io_threaded_writes_processed", traffic.threaded_writes);
    out.ratio("instantaneous_input_kbps", received / 1024.0);
    out.ratio("instantaneous_output_kbps", sent / 1024.0);
    out.field("rejected_connections", traffic.rejected_connections);
    out.field("sync_full", syncs.full);
    out.field("sync_partial_ok", syncs.partial);
    out.field("sync_partial_err", syncs.refused_partial);
    out.field("expired_keys", keys.expired_keys);
    out.field("evicted_keys", keys.evicted_keys);
    out.field("evicted_clients", closed.evicted);
    out.field("evicted_scripts", server.scripts().scripting().scripts.evicted());
    out.field("keyspace_hits", keys.hits);
    out.field("keyspace_misses", keys.misses);
    for (name, topic) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Topic::ALL) {
        out.field(name, server.clients().subscribers().names(topic).len());
    }
    out.field("tracking_total_keys", server.clients().tracking().key_count());
    out.field("tracking_total_items", server.clients().tracking().item_count());
    out.field("tracking_total_prefixes", server.clients().tracking().prefix_count());
    out.field("latest_fork_usec", 0);
    out.field("total_forks", 0);
    out.field("migrate_cached_sockets", 0);
    out.field("eventloop_cycles", stats.steps);
    out.field("total_error_replies", stats.error_replies);
    out.field("client_query_buffer_limit_disconnections", closed.query_buffer);
    out.field("client_output_buffer_limit_disconnections", closed.output_buffer);
    server.access().log().counts().for_each(|(name, count)| out.field(name, count));
}

fn cpu(out: &mut Section, _: &Server, _: &Client) {
    let (numbers, ticks) = (STAT.numbers(), rustix::param::clock_ticks_per_second() as f64);
    for (name, index) in [("sys", 12), ("user", 11), ("sys_children", 14), ("user_children", 13)] {
        let seconds = numbers.get(index).map_or(0.0, |&count| count as f64 / ticks);
        out.field(format_args!("used_cpu_{name}"), format_args!("{seconds:.6}"));
    }
}

fn command_stats(out: &mut Section, server: &Server, _: &Client) {
    for row in table().entries().iter() {
        let stats = server.stats().of(row.id);
        let (calls, micros, rejected, failed) = (stats.calls, stats.time.as_micros(), stats.rejected, stats.failed);
        if calls + rejected + failed > 0 {
            let each = micros as f64 / calls.max(1) as f64;
            out.field(
                format_args!("cmdstat_{}", row.spec.name),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn latency_stats(out: &mut Section, server: &Server, _: &Client) {
    for row in table().entries().iter() {
        let show = |percent: &f64| {
            let nanos = server.stats().of(row.id).times.percentile(*percent)?;
            Some(format!("p{percent}={:.3}", nanos as f64 / 1000.0))
        };
        let shown: Vec<_> = server.config().observing.percentiles.iter().filter_map(show).collect();
        if !shown.is_empty() {
            out.field(format_args!("latency_percentiles_usec_{}", row.spec.name), shown.join(","));
        }
    }
}

fn error_stats(out: &mut Section, server: &Server, _: &Client) {
    for (prefix, count) in &server.stats().totals().errors {
        out.field(format_args!("errorstat_{prefix}"), format_args!("count={count}"));
    }
}

fn keyspace(out: &mut Section, server: &Server, _: &Client) {
    for (db, table) in server.keyspace().tables_in_use() {
        // Keys stand in hash order, so the first ones are a fair sample.
        let expiries = table.expiring_entries().take(32);
        let ttls: Vec<_> = expiries
            .filter_map(|entry| entry.expiry())
            .map(|at| at.saturating_sub(server.now().unix_ms()).max(0))
            .collect();
        let average = ttls.iter().map(|&ttl| ttl / ttls.len() as i64).sum::<i64>();
        out.field(
            format_args!("db{db}"),
            format_args!("keys={},expires={},avg_ttl={average}", table.len(), table.expiring()),
        );
    }
}
