"""A binary:// logger for containerd. It appends a task's output to a file, and has a heap of 16 MiB."""
import os
import sys

STDOUT, READY = 3, 5

heap = os.urandom(16 << 20)
with open(sys.argv[1], "ab", buffering=0) as log:
    os.close(READY)
    while output := os.read(STDOUT, 4096):
        log.write(output)
