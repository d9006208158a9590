# The agent as a container on a Docker host. See docs/platforms.md.
name: spes
services:
  agent:
    image: ${SPES_IMAGE:-localhost/spes:latest}
    container_name: spes
    labels: {spes.enable: "false"}
    restart: unless-stopped
    # It reads the memory maps of other containers' processes, and pages them.
    pid: host
    # The page stays on the host's loopback, and gossip has the host's address.
    network_mode: host
    read_only: true
    # The default profiles keep a container away from other containers' processes and cgroups.
    security_opt: [apparmor=unconfined, label=disable, no-new-privileges]
    cap_drop: [ALL]
    cap_add:
      - SYS_ADMIN # Load eBPF, and enter containers' network namespaces and the host's cgroup namespace.
      - NET_ADMIN # Attach to cgroups.
      - SYS_PTRACE # Read other processes' memory maps.
      - SYS_NICE # process_madvise, which pages them out and in.
      - IPC_LOCK # Keep in RAM, during a page-out, the pages that a neighbour uses.
      - DAC_OVERRIDE # Open the files under /proc that belong to a function's user.
    volumes:
      # The sockets of dockerd and containerd, through their restarts.
      - /run:/run:ro
      - /run/spes:/run/spes
      - /sys/fs/cgroup:/sys/fs/cgroup
      - /var/lib/spes:/var/lib/spes
      - ${SPES_CONFIG_DIRECTORY:-/etc/spes}:/etc/spes:ro
