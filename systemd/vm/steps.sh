# shellcheck shell=bash
# How a guest runs and reports its steps, and the steps that both guests take. Each defines agent_log.
set -eEuo pipefail
# shellcheck source=systemd/vm/functions.sh
. /payload/functions.sh
exec 3>&1 >/tmp/step.log 2>&1

failed() {
	[[ $BASHPID == "$$" ]] || return 0
	{
		echo "FAILED at ${BASH_SOURCE[1]##*/}:${BASH_LINENO[0]}: $1"
		tail -n 30 /tmp/step.log
		spes status || true
		agent_log | tail -n 40
	} 2>&1 | sed 's/^/    /' >&3
}
trap 'failed "$BASH_COMMAND"' ERR

step() {
	local began=$SECONDS
	exec >/tmp/step.log 2>&1
	"${@:2}"
	echo "ok $1 ($((SECONDS - began)) s)" >&3
}
note() { echo "   $*" >&3; }
logged() { [[ $(agent_log) == *"$1"* ]]; }

passes_doctor() {
	local report
	report=$(spes doctor) || true
	echo "$report"
	[[ $report == *"$1 selected"* && $report != *FAIL* ]]
}

counts() { [[ $(counter "$1" "$2") == "$3" ]]; }

hibernates() {
	local name=$1 group heap warm asleep cold
	group=$(cgroup_of "$name") heap=$(call "$name" heap)
	# No process maps this page cache, so only memory.reclaim can free it.
	sh -c "echo 0 >$group/cgroup.procs; exec dd if=/dev/zero of=/srv/$name/cache bs=1M count=16 conv=fsync"
	warm=$(<"$group/memory.current")
	hibernate "$name"
	asleep=$(<"$group/memory.current")
	note "$name holds $((asleep >> 10)) KiB of $((warm >> 10)) KiB"
	((warm > 48 << 20 && asleep * 10 <= warm))
	# A reload makes systemd apply its own settings to its cgroups again.
	[[ ! -d /run/systemd/system ]] || systemctl daemon-reload
	is_paged_out "$name"
	cold=$(counter "$name" cold_starts)
	[[ $(call "$name" heap) == "$heap" ]]
	eventually counts "$name" cold_starts $((cold + 1))

	hibernate "$name"
	spes preload "$name"
	is "$name" warm
	[[ $(call "$name" heap) == "$heap" ]]
	counts "$name" cold_starts $((cold + 1))
}

stops() {
	local name=$1 before after
	before=$(call "$name")
	stop "$name"
	# Since Linux 6.6 the gate is no filter of tc's.
	[[ $(uname -r) != 6.1.* || $(filters_of "$name") == *spes_gate* ]]
	after=$(call "$name")
	[[ $after == peer=198.18.* && ${after#*process=} != "${before#*process=}" ]]
	# The gate opened for the function's listeners, and not for want of time.
	if logged 'not ready within start_timeout'; then false; fi
}

serves_asleep() {
	create_socket_server
	hibernate socket
	socket_says signals=0
	hibernate socket
	[[ $(ctr_for socket tasks exec --exec-id probe socket /usr/bin/perl -e 'print 6 * 7') == 42 ]]
	hibernate socket
	ctr_for socket tasks kill --signal USR1 socket
	eventually socket_says signals=1
	hibernate socket
	ctr_for socket tasks pause socket
	eventually is socket paused
	grep 'frozen 1' "$(cgroup_of socket)/cgroup.events"
	ctr_for socket tasks resume socket
	socket_says signals=1
	ctr_for socket tasks delete --force socket
	ctr_for socket containers delete socket
}
