# shellcheck shell=bash
# The guest's functions, and what its steps can ask about them. Each runs as nobody.
#
# A name tells the cgroup driver (fs or sd), and the depth at which all_sleep leaves it. The one
# named faasd is networked as faasd does it: by CNI, anew for each task.
hibernators=(fs-hibernate sd-hibernate)
gated=(fs-stop sd-stop)
declare -A subnet=([fs-hibernate]=1 [sd-hibernate]=2 [fs-stop]=3 [sd-stop]=4)
leases=/var/run/cni/openfaas-cni-bridge

ctr_for() {
	local namespace=test
	[[ $1 != faasd ]] || namespace=openfaas-fn
	ctr --namespace $namespace "${@:2}"
}

cgroup_of() {
	case $1 in
	sd-*) echo "/sys/fs/cgroup/system.slice/test-$1.scope" ;;
	*) echo "/sys/fs/cgroup/test/$1" ;;
	esac
}

address_of() {
	if [[ $1 == faasd ]]; then
		basename "$(grep -l "^faasd-$(<"$(cgroup_of faasd)/cgroup.procs")" "$leases"/198.*)"
	else
		echo "198.18.${subnet[$1]}.2"
	fi
}

create() {
	local name=$1 heap=1 netns=/run/netns/$1 cgroup=/test/$1 options=(--label spes.enable=true)
	case $name in
	sd-*) cgroup=system.slice:test:$name options+=(--runc-systemd-cgroup --cgroup "$cgroup") ;;
	faasd) netns='' options=(--label com.openfaas.annotations.spes.evict=stop) ;;
	esac
	[[ $name != *-hibernate ]] || heap=32
	install -D /payload/function "/srv/$name/function"
	jq --arg root "/srv/$name" --arg heap $heap --arg cgroup "$cgroup" --arg netns "$netns" '
		.root.path = $root | .process.args = ["/function", "-heap", $heap] | .process.user = {uid: 65534, gid: 65534} |
		.linux.cgroupsPath = $cgroup | (.linux.namespaces[] | select(.type == "network")).path = $netns
	' /tmp/spec.json >"/tmp/$name.json"
	connect "$name"
	ctr_for "$name" run --detach --config "/tmp/$name.json" "${options[@]}" "$name"
	settle "$name"
}

connect() {
	[[ $1 != faasd ]] || return 0
	ip -batch - <<<"netns add $1
		link add $1 up type veth peer name eth0 netns $1
		address add 198.18.${subnet[$1]}.1/24 dev $1"
	ip -netns "$1" -batch - <<<"link set eth0 up
		address add 198.18.${subnet[$1]}.2/24 dev eth0"
}

# settle finishes the start of a task, and waits until it serves.
settle() {
	if [[ $1 == faasd ]]; then
		local pid
		pid=$(<"$(cgroup_of faasd)/cgroup.procs")
		jq '{cniVersion, name} + .plugins[0]' /etc/cni/net.d/10-openfaas.conflist |
			CNI_COMMAND=ADD CNI_CONTAINERID=faasd-$pid CNI_NETNS=/proc/$pid/ns/net CNI_IFNAME=eth1 CNI_PATH=/usr/lib/cni /usr/lib/cni/bridge
	fi
	eventually call "$1"
}

create_all() {
	ctr oci spec >/tmp/spec.json
	install -D /dev/stdin /etc/cni/net.d/10-openfaas.conflist <<<'{"cniVersion": "0.4.0", "name": "openfaas-cni-bridge", "plugins": [
		{"type": "bridge", "bridge": "openfaas0", "isGateway": true, "ipMasq": true,
		 "ipam": {"type": "host-local", "subnet": "198.19.0.0/16", "dataDir": "/var/run/cni", "routes": [{"dst": "0.0.0.0/0"}]}},
		{"type": "firewall"}]}'
	for name in "${hibernators[@]}" "${gated[@]}" faasd; do create "$name"; done
}

start_all() {
	for name in "${hibernators[@]}" "${gated[@]}" faasd; do
		connect "$name"
		ctr_for "$name" tasks start --detach "$name"
		settle "$name"
	done
}

# call makes one request, and does not try again.
call() { curl --silent --show-error --fail --max-time 150 "http://$(address_of "$1"):8080/${2:-}"; }

eventually() {
	local end=$((SECONDS + 90))
	until "$@"; do
		((SECONDS < end)) || return 1
		sleep 1
	done
}

counter() { curl --silent --fail http://127.0.0.1:9737/metrics | sed -n "s|^spes_function_$2_total{function=\".*/$1\"} ||p" | grep .; }
is_frozen() { grep --quiet 'frozen 1' "$(cgroup_of "$1")/cgroup.events"; }
is_thawed() { grep --quiet 'frozen 0' "$(cgroup_of "$1")/cgroup.events"; }
has_no_task() { [[ ! -e $(cgroup_of "$1") ]]; }
filters_of() { tc -netns "$1" filter show dev eth0 ingress; }

# The emulator is slow enough that a function may still be busy with its last request.
hibernate() { eventually spes evict "$1" && is_frozen "$1"; }
stop() { eventually spes evict --stop "$1" && eventually has_no_task "$1"; }

all_sleep() {
	for name in "${gated[@]}" faasd; do stop "$name"; done
	for name in "${hibernators[@]}"; do hibernate "$name"; done
}

# all_awake looks before it calls, since a call could wake what should be awake already.
all_awake() {
	for name in "${hibernators[@]}" "${gated[@]}" faasd; do
		is_thawed "$name"
		[[ $name == faasd || -z $(filters_of "$name") ]]
		call "$name"
	done
	[[ $(ctr_for faasd containers info faasd; for name in "${gated[@]}"; do ctr_for "$name" containers info "$name"; done) != *spes.stopped* ]]
}
