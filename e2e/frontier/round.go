package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
)

// The limits. Roomy is the least at which plain swap's P99 is within twice always-on's, and same is
// what SPES holds on its defaults.
const unlimited, roomy, between, tight, cramped, same = "none", "roomy", "between", "tight", "cramped", "same"

var ofRoomy = map[string]float64{roomy: 1, between: 0.75, tight: 0.55, cramped: 0.35}

// Each of these lacks one part of SPES. Gossip needs a second agent, so it is compared with two that have none.
var (
	noPrediction = live.Contender{Name: "no-prediction", Agents: 1, Settings: "keep_warm = true\npolicy = \"fixed\""}
	noBulkReads  = live.Contender{Name: "no-bulk-reads", Agents: 1, Settings: "keep_warm = true", NoBulkReads: true}
	gossip       = live.Contender{Name: "two-agents", Agents: 2, Gossip: true}
	noGossip     = live.Contender{Name: "no-gossip", Agents: 2}
)

var (
	soonIdle, longIdle = live.IdleReclaim(2), live.IdleReclaim(10)
	rivals             = []live.Contender{live.PlainSwap, soonIdle, longIdle, live.Senpai}
)

// round is one pass over the runs, on one node.
type round struct {
	options
	node     *live.Node
	book     *book
	number   int
	alwaysOn live.Result
	// limits are in bytes.
	limits map[string]int64
	// err is the first failure. Nothing runs after it.
	err error
}

func runRound(o options, book *book) error {
	trace, err := live.Read(os.Getenv("SPES_TRACES"), o.Slice)
	if err != nil {
		return err
	}
	for _, swap := range []rig.Swap{rig.Disk, rig.Zram} {
		verdict, err := trace.Simulate(swap == rig.Zram)
		if err != nil {
			return err
		}
		fmt.Printf("On %s, simulate has SPES hold %.0f MiB with %d cold, and plain swap %.0f MiB with %d slow\n", swap,
			verdict.Best.MemoryBytes/(1<<20), verdict.Best.Waits, verdict.PlainSwap.MemoryBytes/(1<<20), verdict.PlainSwap.Waits)
	}
	node, err := live.Deploy(trace, rig.Workloads(), o.slot)
	if err != nil {
		return err
	}
	r := &round{options: o, node: node, book: book, number: book.nextRound(), limits: map[string]int64{}}
	r.alwaysOn = r.replay(live.AlwaysOn, rig.NoSwap, unlimited, 0)
	r.note(live.AlwaysOn, rig.NoSwap, unlimited, 0, r.alwaysOn)
	r.findRoomy()
	for _, limit := range []string{roomy, tight, between, cramped} {
		r.run(rig.Disk, limit, live.PlainSwap, live.KeepWarm)
	}
	r.run(rig.Disk, unlimited, live.Default, soonIdle, longIdle, live.Senpai)
	r.run(rig.Disk, same, live.PlainSwap)
	r.run(rig.Disk, tight, live.Default, live.Senpai, noPrediction, noBulkReads)
	r.run(rig.Disk, unlimited, gossip, noGossip)
	for _, limit := range []string{roomy, tight} {
		r.run(rig.Zram, limit, live.PlainSwap, live.KeepWarm)
	}
	r.run(rig.Zram, unlimited, live.Default, soonIdle, live.Senpai)
	return errors.Join(r.err, node.Close())
}

func nameOf(who live.Contender, swap rig.Swap, limit string) string {
	return fmt.Sprintf("%s/%s/%s", who.Name, swap, limit)
}

func (r *round) run(swap rig.Swap, limit string, contenders ...live.Contender) {
	for _, who := range contenders {
		bytes, known := r.limits[limit]
		name := nameOf(who, swap, limit)
		if _, done := r.book.find(r.number, name); !done && r.only.MatchString(name) && (known || limit == unlimited) {
			r.note(who, swap, limit, bytes, r.replay(who, swap, limit, bytes))
		}
	}
}

func (r *round) replay(who live.Contender, swap rig.Swap, limit string, bytes int64) (result live.Result) {
	if r.err == nil {
		if result, r.err = r.node.Replay(live.Run{Who: who, Swap: swap, Limit: bytes, StartFirst: r.startFirst}); r.err != nil {
			r.err = fmt.Errorf("%s: %w", nameOf(who, swap, limit), r.err)
		}
	}
	return result
}

func (r *round) note(who live.Contender, swap rig.Swap, limit string, bytes int64, result live.Result) {
	if r.err != nil {
		return
	}
	if who.Name == live.Default.Name && swap == rig.Disk && limit == unlimited {
		r.limits[same] = result.Held(rig.Usage.Total)
	}
	measured := pointOf(r.number, nameOf(who, swap, limit), bytes, result, 2*r.alwaysOn.Quantile(0.99))
	fmt.Printf("%s\n%s", measured, r.node.ByWorkload(result))
	r.err = r.book.add(measured)
}

// findRoomy tries plain swap in steps of a twentieth of always-on.
func (r *round) findRoomy() {
	const first, step, most = 85, 5, 105
	bytesAt := func(percent int) int64 { return r.alwaysOn.Held(rig.Usage.Total) * int64(percent) / 100 }
	percent, tried := r.roomy, map[int]live.Result{}
	suffices := func(percent int) bool {
		tried[percent] = r.replay(live.PlainSwap, rig.Disk, fmt.Sprint(percent, "%"), bytesAt(percent))
		fmt.Printf("At %d%%, plain swap's P99 is %v\n", percent, tried[percent].Quantile(0.99))
		return r.err == nil && tried[percent].Quantile(0.99) <= 2*r.alwaysOn.Quantile(0.99)
	}
	if percent == 0 {
		if percent = first; suffices(percent) {
			for percent > step && suffices(percent-step) {
				percent -= step
			}
		} else {
			for percent += step; !suffices(percent) && percent < most; {
				percent += step
			}
		}
	}
	for limit, share := range ofRoomy {
		r.limits[limit] = int64(share * float64(bytesAt(percent)))
	}
	if result, searched := tried[percent]; searched {
		r.note(live.PlainSwap, rig.Disk, roomy, r.limits[roomy], result)
	}
}
