"""An SFTP server like those of the clouds: no Curve25519, none of OpenSSH's extensions, and folders that are looked for
only when they are read. It refuses to remove what is in a folder named `locked`.

Usage: asyncssh_server.py PORT DIR KEX    where DIR has the keys, and KEX is the one key exchange to offer
"""

import asyncio
import os
import sys
from pathlib import Path

import asyncssh
from asyncssh.sftp import SFTPServerHandler


class Files(asyncssh.SFTPServer):
    def remove(self, path: bytes) -> None:
        if b"/locked/" in path:
            raise asyncssh.SFTPPermissionDenied("the folder is locked")
        os.remove(self.map_path(path))


async def serve(port: int, home: Path, kex: str) -> None:
    # AsyncSSH has no option for this.
    assert SFTPServerHandler._extensions
    SFTPServerHandler._extensions = []
    os.chdir(home / "files")
    server = await asyncssh.listen(
        "127.0.0.1",
        port,
        reuse_address=True,
        config=None,
        server_host_keys=[str(home / "ed25519"), str(home / "ecdsa")],
        authorized_client_keys=str(home / "user.pub"),
        gss_host=None,
        kex_algs=[kex],
        encryption_algs=["aes256-gcm@openssh.com"],
        sftp_factory=Files,
    )
    await server.wait_closed()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]))
