package accesslog

// formats are the text logs that name a service or a host, each in the syntax of nginx's log_format. A row may
// leave out the start and the end of a line. The first that fits counts, and keys says what its variables mean.
var formats = mustCompile(
	// Apache's vhost_combined
	`$host:$server_port $remote_addr - $remote_user [$time_local] "$request" $status `,
	// Apache's vhost_common, and nginx-proxy
	`$domain $remote_addr - $remote_user [$time_local] "$request" $status `,
	// Traefik, some of whose versions leave the quotes off an empty field
	`[$time_local] "$request" $status $size $referer $agent $number $router_name $upstream_addr ${number}ms`,
	// ingress-nginx, with and without the alternative upstream
	`[$time_local] "$request" $status $size "$referer" "$agent" $length $duration [$proxy_upstream_name] [$alternative] $upstream_addr `,
	`[$time_local] "$request" $status $size "$referer" "$agent" $length $duration [$proxy_upstream_name]`,
	// nginx-proxy-manager's proxy hosts, and then its others, which have no upstream
	`[$time_local] $cache $upstream_status $status - $method $scheme $host "$request_uri" [Client `,
	`[$time_local] $status - $method $scheme $host "$request_uri" ${upstream_addr}[Client `,
	// HAProxy's httplog, and then its tcplog, in which a connection is a call
	`[$time] $frontend $backend_name/$upstream_addr $timers $status $details "$request`,
	`[$time] $frontend $backend_name/$upstream_addr $timers $number $state $connections $number/`,
	// HAProxy's httplog clf
	`[$time_local] "$request" $status $size "$referer" "$agent" $number $number "$frontend" "$backend_name" "$upstream_addr" `,
	// Istio, and then its versions with Mixer
	`[$time_iso8601] "$request" $status $details "$failure" $sizes "$clients" "$agent" "$id" "$authority" "$upstream_host" $upstream_cluster`,
	`[$time_iso8601] "$request" $status $details "$mixer" "$failure" $sizes "$clients" "$agent" "$id" "$authority" "$upstream_host" $upstream_cluster`,
	// Envoy
	`[$time_iso8601] "$request" $status $details "$clients" "$agent" "$id" "$authority" "$upstream_host"`,
	// AWS's Application and Classic Load Balancers
	`$time_iso8601 $balancer $client_and_port $upstream_addr $number $number $number $status $upstream_status $number $number "$request" `,
)

// keys lists the variables and JSON keys that tell each fact, the best first, as sheet.Normalise spells
// them. A nested key follows its parent's, so Caddy's request.host is "requesthost".
var keys = map[fact][]string{
	status:  {"status", "downstreamstatus", "statuscode", "responsecode", "responsestatus", "elbstatuscode", "httpresponsestatuscode", "httprequeststatus", "httpstatus", "haproxyresponsestatuscode"},
	service: {"proxyupstreamname", "servicename", "backendname", "bename", "backend", "haproxybackend", "haproxynamebackend", "routername"},
	cluster: {"upstreamcluster"},
	peer:    {"requestedservername"},
	server:  {"servername", "haproxynameserver"},
	host: {
		"requesthost", "authority", "vhost", "host", "httphost", "domainname", "domain", "urldomain", "httprequesthost", "servername",
	},
	upstream: {"proxyhost", "upstreamaddr", "upstreamhost", "serviceaddr", "serviceurl", "upstream", "targetport", "target"},
	answer:   {"upstreamstatus", "originstatus", "targetstatuscode", "backendstatuscode"},
	// These hold a whole line, where Docker, journald, Loki or a logger has wrapped it.
	message: {"log", "message", "msg", "line"},
	logger:  {"logger"},
	size:    {"size"},
}
