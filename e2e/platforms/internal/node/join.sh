# Makes this machine a Kubernetes node, with containerd where k3s has it.
# It is given: dir, tools, kubeconfig, address, driver, cgroup and images. A second node on the machine
# has another name, socket and network, and shares the first one's kube-proxy.
export PATH=$tools/containerd-2:$PATH:/usr/sbin:/sbin
: "${name:=node}" "${socket:=/run/k3s/containerd/containerd.sock}" "${network:=0}"
: "${settings:="evictionHard: {memory.available: 1Mi}"$'\n'"localStorageCapacityIsolation: false"}"
mkdir -p "$dir/cni" && cd "$dir"
start() {
	"$@" >"${1##*/}.log" 2>&1 </dev/null &
	echo $! >>pids
}

cat >cni/10-pods.conflist <<-END
	{"cniVersion": "1.0.0", "name": "pods$network", "plugins": [{"type": "bridge", "bridge": "cni$network", "isDefaultGateway": true,
	"hairpinMode": true, "ipam": {"type": "host-local", "subnet": "10.244.$network.0/24"}}]}
END
cat >containerd.toml <<-END
	version = 2
	root = "$dir/containerd"
	state = "${socket%/*}"
	grpc.address = "$socket"
	[plugins."io.containerd.grpc.v1.cri"]
	sandbox_image = "localhost/pause:latest"
	restrict_oom_score_adj = true
	disable_apparmor = true
	registry.config_path = "$dir/hosts.d"
	cni = {bin_dir = "/usr/lib/cni", conf_dir = "$dir/cni"}
	[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
	runtime_type = "io.containerd.runc.v2"
	options.SystemdCgroup = $([ "$driver" = systemd ] && echo true || echo false)
END
start containerd --config containerd.toml
until [ -S $socket ]; do
	kill -0 $!
	sleep 0.5
done
for image in $images; do
	ctr --address $socket --connect-timeout 5m --namespace k8s.io images import --local "$image" >/dev/null
done

cat >kubelet.yaml <<-END
	apiVersion: kubelet.config.k8s.io/v1beta1
	kind: KubeletConfiguration
	containerRuntimeEndpoint: unix://$socket
	cgroupDriver: $driver
	cgroupRoot: $cgroup
	failCgroupV1: false
	failSwapOn: false
	oomScoreAdj: 0
	maxOpenFiles: $(ulimit -Hn)
	imageGCHighThresholdPercent: 100
	$settings
	healthzPort: 0
	podLogsDir: /var/log/pods${name#node}
	runtimeRequestTimeout: 10m
	volumePluginDir: $dir/plugins
	resolvConf: ""
	enableServer: false
	authentication: {webhook: {enabled: false}}
	authorization: {mode: AlwaysAllow}
END
if [ "$cgroup" != / ]; then
	for procs in /sys/fs/cgroup/cgroup.procs /sys/fs/cgroup/*/cgroup.procs; do
		# On cgroup v1 there is a hierarchy for each controller, and on v2 only one.
		[ ! -e "$procs" ] || mkdir -p "${procs%/*}$cgroup"
		[ ! -e /sys/fs/cgroup/cgroup.procs ] || break
	done
fi
echo "$kubeconfig" >kubeconfig
start "$tools/kubelet/kubelet" --config kubelet.yaml --kubeconfig kubeconfig --hostname-override "$name" --node-ip "$address" --root-dir "/var/lib/kubelet${name#node}"
[ "$network" = 0 ] || exit 0
start "$tools/kubelet/kube-proxy" --kubeconfig kubeconfig --hostname-override node --cluster-cidr 10.244.0.0/16 \
	--conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 --oom-score-adj 0
