"""Provisions or serves the Samba in the working directory, inside namespaces of its own."""

import contextlib
import fcntl
import logging
import os
import socket
import struct
import subprocess
import sys
import threading

CONFIG = os.path.abspath("smb.conf")


def provision(admin_password: str) -> None:
    from samba import dsdb, param, provision as provisioning
    from samba.auth import system_session

    settings = param.LoadParm()
    settings.load(CONFIG)
    # samba-tool would also give sysvol to users whom this namespace does not have.
    database = provisioning.provision(
        logging.getLogger(), system_session(), smbconf=CONFIG, lp=settings, realm="EXAMPLE.TEST", domain="EXAMPLE",
        hostname="dc1", hostip="127.0.0.1", adminpass=admin_password, serverrole="dc", dns_backend="NONE",
        dom_for_fun_level=dsdb.DS_DOMAIN_FUNCTION_2008_R2, base_schema="2008_R2", skip_sysvolacl=True, useeadb=True, batch_mode=True,
    ).samdb
    database.transaction_start()
    with open("first.ldif", encoding="utf-8") as entries:
        database.add_ldif(entries.read())
    database.transaction_commit()


def copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


def relay(port: int) -> None:
    """Passes connections from a Unix socket that is named after a port to that port."""
    with contextlib.suppress(FileNotFoundError):
        os.remove(str(port))
    listener = socket.create_server(str(port), family=socket.AF_UNIX)
    while True:
        near, _ = listener.accept()
        try:
            far = socket.create_connection(("127.0.0.1", port))
        except OSError:
            near.close()
            continue
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for ends in (near, far), (far, near):
            threading.Thread(target=copy, args=ends, daemon=True).start()


def serve(samba: str) -> None:
    set_flags, up = 0x8914, 1
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", up))
    for port in 389, 636:
        threading.Thread(target=relay, args=(port,), daemon=True).start()
    sys.exit(subprocess.call([samba, "--foreground", "--no-process-group", "--debug-stdout", "--model=single", "-s", CONFIG]))


{"provision": provision, "serve": serve}[sys.argv[1]](sys.argv[2])
