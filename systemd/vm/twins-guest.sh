# shellcheck shell=sh
# What the users of the twins' guest share. Source it with the guest's packages as the arguments. Then
# fill $payload, whose script "work" the guest runs, and boot.
PATH=$PATH:/usr/sbin:/sbin
here=systemd/vm
guest=${XDG_CACHE_HOME:-$HOME/.cache}/spes/twins-guest-$({ cat $here/build-twins-guest; echo "$*"; } | cksum | cut -d' ' -f1)

# Not /tmp, which may be in RAM.
work=$(mktemp -d -p /var/tmp)
job=
# shellcheck disable=SC2086 # There may be no job.
trap 'kill $job 2>/dev/null || true; wait; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM HUP

if [ ! -e "$guest/root.img" ]; then
	echo "Building the guest, once, in $guest"
	$here/build-twins-guest "$guest" "$@"
fi
payload=$work/payload
mkdir "$payload"
cp $here/run-in-guest "$payload/run"

# boot MINUTES MACHINE KERNEL VOLUME takes further options for QEMU, the kernel and the drive that holds
# swap. It shows the guest's report, and fails unless the work passed.
boot() {
	mke2fs -q -F -t ext4 -d "$payload" "$work/payload.img" 256M >/dev/null
	mke2fs -q -F -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 "$work/volume.img" 8G >/dev/null
	: >"$work/report"
	# Without random addresses, QEMU can use its translations again from one process to the next.
	# shellcheck disable=SC2086 # The options are several words.
	timeout "$1m" nice qemu-system-x86_64 $2 -nic none -display none -monitor none -no-reboot \
		-kernel "$guest/vmlinuz" -initrd "$guest/initrd.img" \
		-append "root=/dev/vda rw init=/start panic=-1 console=ttyS0 quiet no_timer_check mitigations=off norandmaps nokaslr init_on_alloc=0 apparmor=0 audit=0 $3" \
		-drive "file=$guest/root.img,format=raw,if=virtio,snapshot=on,cache=unsafe" -drive "file=$work/payload.img,format=raw,if=virtio,readonly=on" \
		-drive "file=$work/volume.img,format=raw,if=virtio,cache=unsafe$4" \
		-serial "file:$work/console" -serial "file:$work/report" </dev/null &
	job=$!
	tail --follow --lines=+1 --pid=$job "$work/report" &
	wait $job || echo "QEMU failed, or ran out of time" >&2
	wait
	job=
	grep -q '^guest: passed' "$work/report" || { echo "The end of the guest's console:" && tail -n 30 "$work/console" && false; }
}
