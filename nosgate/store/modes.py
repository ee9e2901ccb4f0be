"""Close files and folders to other users.

A folder's default ACL gives all that is later made under it the modes 0600 and 0700, whichever library or process
makes it. So no umask is changed, and files elsewhere keep their usual modes. Where there are no such ACLs, as on
macOS, the closed folder alone keeps others out.
"""

import contextlib
import errno
import os
import stat
import struct
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

ROOT_UID = 0
_OF_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_DEFAULT_ACL = "system.posix_acl_default"
# u::rwx,g::-,o::- as in linux/posix_acl_xattr.h: the version, then each entry's tag, rights and unused id.
_OWNER_ONLY = struct.pack("<I" + "HHi" * 3, 2, 0x01, 0o7, -1, 0x04, 0, -1, 0x20, 0, -1)


def is_closed(path: Path) -> bool:
    return not path.stat().st_mode & _OF_OTHERS


def close(path: Path) -> None:
    """Only itself, and only if this user may."""
    with contextlib.suppress(OSError):
        _close(str(path), None, path.lstat())


def is_sealed(path: Path) -> bool:
    """Whether `seal` has nothing left to do."""
    if sys.platform == "linux" and path.is_dir():
        try:
            return is_closed(path) and os.getxattr(path, _DEFAULT_ACL) == _OWNER_ONLY
        except OSError as error:
            if error.errno == errno.ENODATA:
                return False
    return is_closed(path)


def seal(path: Path) -> None:
    """Close it with all that it holds and will hold. No link is followed."""
    if is_sealed(path):
        return
    close(path)
    if not is_closed(path):  # it is another user's, or on a file system that is read-only or has no modes
        return
    hand_over(path)  # or else root's files would be closed to the folder's own user
    owner = path.stat().st_uid
    for name, descriptor, status in _inside(path):
        if status.st_uid == owner:
            with contextlib.suppress(OSError):
                _close(name, descriptor, status)
    # The topmost ACL comes last, so that a walk that was cut short is made again.
    if sys.platform == "linux" and path.is_dir():
        for *_, descriptor in os.fwalk(path, topdown=False):
            with contextlib.suppress(OSError):
                os.setxattr(descriptor, _DEFAULT_ACL, _OWNER_ONLY)


def hand_over(path: Path) -> None:
    """Give what root has made here in another user's folder to that user, such as a service."""
    if os.geteuid() != ROOT_UID:
        return
    top = path.lstat()
    heir = path.parent.stat() if top.st_uid == ROOT_UID else top
    if heir.st_uid == ROOT_UID:
        return

    def everything() -> Iterator[tuple[str, int | None, os.stat_result]]:
        yield str(path), None, top
        yield from _inside(path)

    names_here = Counter(status.st_ino for *_, status in everything())
    for name, descriptor, status in everything():
        # A file that also has a name elsewhere may be one of the system's.
        is_only_here = stat.S_ISREG(status.st_mode) and status.st_nlink == names_here[status.st_ino]
        if status.st_uid == ROOT_UID and (is_only_here or stat.S_ISDIR(status.st_mode)):
            with contextlib.suppress(OSError):
                os.chown(name, heir.st_uid, heir.st_gid, dir_fd=descriptor, follow_symlinks=False)


def _inside(path: Path) -> Iterator[tuple[str, int, os.stat_result]]:
    """Each name under it, with its folder's descriptor, which no link laid meanwhile can lead astray."""
    for _, folders, files, descriptor in os.fwalk(path) if path.is_dir() else ():
        for name in folders + files:
            with contextlib.suppress(FileNotFoundError):
                yield name, descriptor, os.lstat(name, dir_fd=descriptor)


def _close(name: str, folder_descriptor: int | None, status: os.stat_result) -> None:
    """By name, since closing a descriptor of a database would drop this process's locks on it."""
    if status.st_mode & _OF_OTHERS and not stat.S_ISLNK(status.st_mode):
        closed = stat.S_IMODE(status.st_mode) & ~_OF_OTHERS
        try:
            os.chmod(name, closed, dir_fd=folder_descriptor, follow_symlinks=False)
        except (NotImplementedError, ValueError):  # glibc before 2.32
            if not stat.S_ISLNK(os.lstat(name, dir_fd=folder_descriptor).st_mode):
                os.chmod(name, closed, dir_fd=folder_descriptor)
