"""Run a Python command in Debian's own kernel under QEMU, for CAKE, fq_codel and systemd. The guest has no network card.

`python -m benchmarks.guest ARGUMENTS…` passes its arguments to Python there, in a copy of the checkout.
"""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

PROJECT = Path(__file__).parent.parent
FOLDER = Path(os.environ.get("NOSGATE_GUEST", PROJECT / ".guest"))
ROOT = FOLDER / "root"
_SUITE, _PYTHON = "bookworm", "3.11"
_PACKAGES = (
    "systemd-sysv,udev,dbus,kmod,linux-image-amd64,iproute2,nftables,tcpdump,iperf3,iputils-ping,procps,python3-venv"
)
_SITE_PACKAGES = ROOT / f"opt/nosgate/lib/python{_PYTHON}/site-packages"
# Kernels are compiled before the boot and for any processor, since compiling under emulation takes many minutes.
COMPILED_FOR = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
_UNITS_CACHE = "/var/cache/private/nosgate"
_MOST_S = 3600
_EXITED = "the guest's command exited with "
_JOB = """[Service]
Type=oneshot
WorkingDirectory=/opt/source
Environment=PYTHONUNBUFFERED=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
ExecStart=/bin/sh /opt/job
ExecStopPost=/bin/systemctl poweroff --force --force
"""


def why_not() -> str | None:
    if missing := [tool for tool in ("qemu-system-x86_64", "debootstrap", "mkfs.ext4") if not shutil.which(tool)]:
        return f"{', '.join(missing)} not installed (Debian has them in qemu-system-x86, debootstrap and e2fsprogs)"
    return None if os.geteuid() == 0 else "building the guest needs root"


def run_in_guest(*arguments: str) -> Iterator[str]:
    """The lines that it prints. Raises RuntimeError if it fails."""
    _install_debian()
    _copy_checkout()
    (ROOT / "opt/job").write_text(
        f'exec > /dev/ttyS1 2>&1\n/opt/nosgate/bin/python {shlex.join(arguments)}\necho "{_EXITED}$?"\nsleep 1\n'
    )
    (ROOT / "etc/systemd/system/job.service").write_text(_JOB)
    disk = FOLDER / "disk"
    disk.unlink(missing_ok=True)
    subprocess.run(["mkfs.ext4", "-q", "-d", ROOT, disk, "4G"], check=True, stdout=subprocess.DEVNULL)
    command: list[str | Path] = [
        "timeout",
        str(_MOST_S),
        "qemu-system-x86_64",
        "-accel",
        "tcg",
        "-cpu",
        "max",
        "-smp",
        "2",
        "-m",
        "3G",
    ]
    command += ["-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]
    command += [
        "-serial",
        f"file:{FOLDER}/console",
        "-serial",
        "stdio",
        "-drive",
        f"file={disk},format=raw,if=virtio,cache=unsafe",
    ]
    command += ["-kernel", max(ROOT.glob("boot/vmlinuz-*")), "-initrd", max(ROOT.glob("boot/initrd.img-*"))]
    command += ["-append", "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off systemd.wants=job.service"]
    code = None
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as qemu:
        for line in qemu.stdout or ():
            if line.startswith(_EXITED):
                code = int(line.removeprefix(_EXITED))
            else:
                yield line.rstrip()
    if code != 0:
        raise RuntimeError(f"The guest's command failed. Its console is in {FOLDER}/console.")


def _install_debian() -> None:
    if not (FOLDER / "installed").exists():
        print(f"Installing Debian in {ROOT} (once, about five minutes and 4 GB)", file=sys.stderr)
        shutil.rmtree(ROOT, ignore_errors=True)
        FOLDER.mkdir(exist_ok=True)
        debootstrap = ["debootstrap", "--variant=minbase", f"--include={_PACKAGES}", _SUITE, str(ROOT)]
        subprocess.run(["unshare", "--mount", *debootstrap], check=True, stdout=subprocess.DEVNULL)
        _inside("python3", "-m", "venv", "--without-pip", "/opt/nosgate")
        (FOLDER / "installed").touch()
    uv = [str(Path(sys.executable).with_name("uv")), "pip", "install", "--quiet", f"--python-version={_PYTHON}"]
    subprocess.run([*uv, f"--target={_SITE_PACKAGES}", f"--requirements={PROJECT}/requirements.lock"], check=True)
    (_SITE_PACKAGES / "nosgate.pth").write_text("/opt/source\n")
    launcher = ROOT / "opt/nosgate/bin/nosgate"
    launcher.write_text('#!/bin/sh\nexec /opt/nosgate/bin/python -m nosgate "$@"\n')
    launcher.chmod(0o755)


def _copy_checkout() -> None:
    """With whole seconds as file times, which is all that the disk image keeps, or Numba would compile again."""
    source = ROOT / "opt/source"
    shutil.rmtree(source, ignore_errors=True)
    for name in ("nosgate", "benchmarks", "tests", "deploy"):
        shutil.copytree(PROJECT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in source.rglob("*.py"):
        os.utime(path, (int(path.stat().st_mtime),) * 2)
    environment = [f"{key}={value}" for key, value in (COMPILED_FOR | {"NUMBA_CACHE_DIR": _UNITS_CACHE}).items()]
    _inside("env", *environment, "/opt/nosgate/bin/python", "/opt/source/tests/guest/warm_up.py")
    (ROOT / _UNITS_CACHE[1:]).parent.chmod(0o700)  # as systemd demands


def _inside(*command: str) -> None:
    """In the guest's files, on this machine's kernel, with no network."""
    alone = ["unshare", "--net", "--pid", "--fork", "--mount-proc", f"--root={ROOT}"]
    subprocess.run(
        [*alone, *command], check=True, env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}, stdout=subprocess.DEVNULL
    )


if __name__ == "__main__":
    if reason := why_not():
        sys.exit(f"No guest can run here: {reason}.")
    try:
        for printed in run_in_guest(*sys.argv[1:]):
            print(printed, flush=True)
    except RuntimeError as error:
        sys.exit(str(error))
