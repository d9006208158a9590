"""Holds the regions that $HOLD names, each as KIND:ARGUMENT. Twins give the same answers.

/read?part=N sums the first Nth of each region, and /peek?pages=N&seed=S some pages at random.
/map maps and unmaps a page. /wait?seconds=N answers late. After SIGTERM it drains: it peeks once,
and serves on.
"""
import mmap
import os
import random
import signal
import socketserver
import sys
import time
import zlib
from urllib.parse import parse_qsl

PAGE, MIB, GIB = mmap.PAGESIZE, 1 << 20, 1 << 30
MAP_NORESERVE, MAP_HUGETLB = 0x4000, 0x40000
reservations = []


def fill(memory, mib):
    block = random.Random(0).randbytes(MIB)
    for at in range(int(mib)):
        memory.write(block[at:] + block[:at])
    return memory


def anonymous(size, flags=mmap.MAP_PRIVATE, advice=mmap.MADV_NOHUGEPAGE):
    memory = mmap.mmap(-1, size, flags)
    memory.madvise(advice)
    return memory


class Mapped:
    def __init__(self, memory, mib=None):
        self.view = memoryview(fill(memory, mib))[:int(mib) * MIB] if mib else memoryview(memory)
        self.size = len(self.view)

    def page(self, at):
        return self.view[at:at + PAGE]


class Opened:
    def __init__(self, path):
        self.fd, self.size = os.open(path, os.O_RDONLY), os.path.getsize(path)

    def page(self, at):
        return os.pread(self.fd, PAGE, at)


def hold(kind, argument):
    match kind:
        case "heap":
            return Mapped(anonymous(int(argument) * MIB), argument)
        case "shared":
            return Mapped(anonymous(int(argument) * MIB, mmap.MAP_SHARED), argument)
        case "transparent":
            return Mapped(anonymous(int(argument) * MIB, advice=mmap.MADV_HUGEPAGE), argument)
        case "hugetlb":
            # Like PostgreSQL, it does without where the machine has set none aside.
            try:
                return Mapped(mmap.mmap(-1, int(argument) * MIB, mmap.MAP_PRIVATE | MAP_HUGETLB), argument)
            except OSError:
                return hold("heap", argument)
        case "sparse":
            return Mapped(anonymous(128 * GIB, mmap.MAP_PRIVATE | MAP_NORESERVE), argument)
        case "reserved":
            for _ in range(int(argument)):
                reservations.append(anonymous(32 * GIB, mmap.MAP_PRIVATE | MAP_NORESERVE))
                # Were the last page like the rest, the kernel would merge them all into one.
                reservations[-1].madvise(mmap.MADV_DONTDUMP, 32 * GIB - PAGE, PAGE)
            return hold("heap", 1)
        case "tmpfs":
            with open("/tmp/held", "wb") as file:
                fill(file, argument)
            return Opened(file.name)
        case "mapped":
            with open(argument, "rb") as file:
                return Mapped(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
        case "open":
            return Opened(argument)
    raise ValueError(kind)


regions = [hold(*region.split(":")) for region in os.environ["HOLD"].split()]


def checksum(offsets):
    total = 0
    for region in regions:
        for at in offsets(region.size):
            total = zlib.crc32(region.page(at), total)
    return total


def peek(pages, seed):
    chance = random.Random(seed)
    return checksum(lambda size: (chance.randrange(0, size, PAGE) for _ in range(pages)))


def answer(path, query):
    given = {key: int(value) for key, value in parse_qsl(query)}
    match path:
        case "/read":
            return checksum(lambda size: range(0, size // given.get("part", 1), PAGE))
        case "/peek":
            return peek(given["pages"], given.get("seed", 0))
        case "/map":
            return anonymous(PAGE).close()
        case "/wait":
            return time.sleep(given["seconds"])
    raise ValueError(path)


def app(environment, start_response):
    body = str(answer(environment["PATH_INFO"], environment["QUERY_STRING"])).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        path, _, query = self.rfile.readline().decode().split()[1].partition("?")
        while self.rfile.readline().strip():
            pass
        self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{answer(path, query)}".encode())
        print("answered", path, flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: print("draining", peek(100, 0), flush=True))
    server = socketserver.ForkingTCPServer if sys.argv[1:] == ["fork"] else socketserver.TCPServer
    server(("", 8080), Handler).serve_forever(poll_interval=3600)
