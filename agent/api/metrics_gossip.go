package api

// collectGossip sends nothing while gossip is off.
func collectGossip(out samples, gossip *Gossip) {
	if gossip == nil {
		return
	}
	peers := out.gauge("spes_gossip_peers", "Other nodes that this node knows.", "state")
	peers(float64(gossip.PeersAlive), "alive")
	peers(float64(gossip.PeersLost), "lost")
	out.gauge("spes_gossip_links", "Links by which the cluster preloads functions on this node.")(float64(gossip.Links))
	out.gauge("spes_gossip_remote_functions", "Replicas on other nodes that this node holds evidence of.")(float64(gossip.RemoteFunctions))
	out.counter("spes_gossip_announcements_total", "Calls of leaders that this node announced.")(float64(gossip.Announced))
	out.counter("spes_gossip_preloads_total", "Preloads that announcements asked of this node.")(float64(gossip.Preloads))
	bytes := out.counter("spes_gossip_payload_bytes_total", "Bytes of gossip, without membership traffic, encryption and headers.", "direction")
	bytes(float64(gossip.SentBytes), "sent")
	bytes(float64(gossip.ReceivedBytes), "received")
	out.counter("spes_gossip_rejected_total", "Peers' messages that were invalid, or came with another slot length or clock.")(float64(gossip.Rejected))
	out.counter("spes_gossip_dropped_total", "Messages and preloads that met a full queue or a rate limit.")(float64(gossip.Dropped))
}
