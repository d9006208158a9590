package node

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/spes/spes/internal/rig"
)

// bootScript is what the guest runs at boot. QEMU's network reaches only the rig's loopback.
const bootScript = `#!/bin/sh -e
modprobe -a virtio_net br_netfilter overlay zram
ip link set eth0 up
ip address add ` + Address + `/24 dev eth0
ip route add default via 10.0.2.2
echo 1G >/sys/block/zram0/disksize
mkswap /dev/zram0
swapon /dev/zram0
exec systemd-socket-activate --listen 0.0.0.0:2222 --accept --inetd /bin/bash 2>/dev/null
`

// JoinGuest boots the guest of systemd/vm/build-guest, with payload as its /payload, and makes it a
// node with the images that payload holds as *.tar. Its logs are in /var/lib/node.
func JoinGuest(guest, payload string) (Shell, *Daemon, error) {
	disk := payload + ".img"
	qemu, err := exec.LookPath("qemu-system-x86_64")
	err = errors.Join(err, os.WriteFile(filepath.Join(payload, "run"), []byte(bootScript), 0o700),
		rig.Run("cp", "-rL", Tool("kubelet"), Tool("containerd-2"), payload),
		rig.Run("mke2fs", "-q", "-t", "ext4", "-d", payload, disk, "1G"))
	if err != nil {
		return nil, nil, err
	}
	// Without random addresses, QEMU can use its translations again from one process to the next.
	machine, err := StartDaemon(filepath.Dir(payload), qemu, "-accel", "tcg", "-m", "2048", "-display", "none", "-monitor", "none",
		"-kernel", guest+"/vmlinuz", "-initrd", guest+"/initrd.img", "-serial", "file:/dev/stdout", "-serial", "file:/dev/stderr",
		"-append", "root=/dev/vda rw console=ttyS0 quiet no_timer_check mitigations=off norandmaps nokaslr init_on_alloc=0 apparmor=0 audit=0",
		"-drive", "file="+guest+"/root.img,format=raw,if=virtio,snapshot=on,cache=unsafe", "-drive", "file="+disk+",format=raw,if=virtio,readonly=on",
		"-nic", "user,model=virtio-net-pci,ipv6=off,hostfwd=tcp:127.0.0.1:2222-:2222")
	if err != nil {
		return nil, nil, err
	}
	err = machine.Await(func() error {
		_, err := inGuest("true", 10*time.Second)
		return err
	})
	shell := func(script string) (string, error) { return inGuest(script, 2*Patience) }
	if err == nil {
		_, err = shell(fmt.Sprintf("dir=/var/lib/node images='/payload/*.tar' tools=/payload kubeconfig='%s' address=%s driver=systemd cgroup=/\n%s",
			kubeconfig("10.0.2.2"), Address, joinScript))
	}
	return shell, machine, err
}

func inGuest(script string, limit time.Duration) (string, error) {
	connection, err := net.Dial("tcp", "127.0.0.1:2222")
	if err != nil {
		return "", err
	}
	defer connection.Close()
	_ = connection.SetDeadline(time.Now().Add(limit))
	fmt.Fprintf(connection, "(set -e\n%s\n) </dev/null 2>&1; printf '\\nstatus %%d' $?; exit\n", script)
	answer, err := io.ReadAll(connection)
	output, succeeded := strings.CutSuffix(string(answer), "\nstatus 0")
	if !succeeded {
		return output, errors.Join(fmt.Errorf("in the guest: %.200s: %s", script, output), err)
	}
	return strings.TrimSpace(output), nil
}
