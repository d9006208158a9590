package agent

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy/budget"
)

// The loop plans every usualTick. That is shortestTick while memory moves, and longestTick while all sleep.
const shortestTick, usualTick, longestTick = 100 * time.Millisecond, time.Second, 5 * time.Second

// leastChance keeps a lull within what a time.Duration holds.
const leastChance = 1e-4

// room is the last plan's, less what preloads have claimed since. It is safe from any goroutine.
type room struct{ atomic.Int64 }

// take claims room for a preload, if there is enough.
func (r *room) take(bytes int64) bool {
	if r.Add(-bytes) < 0 {
		r.Add(bytes)
		return false
	}
	return true
}

// planning is what the loop keeps from one plan to the next.
type planning struct {
	orders map[instance]*planner.Order
	pause  time.Duration
	// replicas is kept for its memory, which would be most of an idle agent's garbage.
	replicas []planner.Function
	// lastWithin is when the node was last within its budget and its reserve.
	lastWithin time.Time
}

var noOrder planner.Order

func (p planning) lastOrder(i instance) *planner.Order { return cmp.Or(p.orders[i], &noOrder) }

// freeIn keeps the reserve in the cgroup of all pods too, since the kubelet evicts them before that is full.
func (a *agent) freeIn(account cgroup.Account) int64 {
	if account.HoldsAllPods() {
		return account.Available() - a.config.MemoryReserve.Of(account.Limit())
	}
	return account.Available()
}

// growthOfNewPod is what a pod that is starting has yet to take, going by its function's others. That room must be
// made ahead: a drain starts many at once, and the kubelet evicts sooner than they could be paged out.
func (f *function) growthOfNewPod(r planner.Reading, above []cgroup.Account) int64 {
	const longestStart = 45 * time.Second
	if time.Since(r.Started) > longestStart || !slices.ContainsFunc(above, cgroup.Account.HoldsAllPods) {
		return 0
	}
	// A start can take more than stays afterwards.
	return max(0, f.size.mostWarm*5/4-r.Whole)
}

// plan measures every replica, asks the planner, and passes on its orders.
func (a *agent) plan() {
	a.refresh()
	now, memory, report := a.clock.steady(), a.host.memory(), a.host.paging()
	node := planner.Node{
		Free: []int64{memory.Available - a.config.MemoryReserve.Of(memory.Total)}, KeepWarm: a.config.KeepWarm,
		Disk: report.Disk, Request: report.Request, MiB: report.MiB, Load: report.Load,
	}
	if report.Disk {
		node.WriteBudget, node.WritesLeft = report.WriteBudget, report.WriteBudgetLeft
	}
	limit := a.config.MemoryBudget.Of(memory.Total)
	budgetLeft, pools := cmp.Or(limit, cgroup.Unlimited), map[cgroup.Account]int{}
	replicas, podsStart := a.planning.replicas[:0], false
	for f := range a.functions() {
		for _, i := range f.instances {
			replica := a.demandFor(f, limit > 0)
			var above []cgroup.Account
			replica.Reading, above = i.Reading()
			replica.Track, budgetLeft = a.planning.lastOrder(i).Track, budgetLeft-replica.Held
			// Steady traffic has gaps too.
			replica.InUse = replica.InUse || a.clock.since(f.calledAt) < min(a.clock.slotLength/2, time.Second)
			if f.rehearsal != nil {
				replica.Asleep = f.rehearsal.asleep
			}
			for _, account := range above {
				if _, seen := pools[account]; !seen {
					if pools[account] = 0; account.Left() < cgroup.Unlimited {
						pools[account], node.Free = len(node.Free), append(node.Free, a.freeIn(account))
					}
				}
				if pools[account] > 0 {
					replica.Pools = append(replica.Pools, pools[account])
				}
			}
			if growth := f.growthOfNewPod(replica.Reading, above); growth > 0 {
				for _, pool := range append([]int{0}, replica.Pools...) {
					node.Free[pool] -= growth
				}
				podsStart = true
			}
			replicas = append(replicas, replica)
		}
	}
	node.Free[0] = min(node.Free[0], budgetLeft)
	a.host.setRoom(node.Free[0])

	plan := planner.Make(now, node, replicas)
	a.room.Store(plan.Room)
	if a.planning.pause = usualTick; plan.Hurry || podsStart {
		a.planning.pause = shortestTick
	} else if plan.Rest {
		a.planning.pause = longestTick
	}
	if node.Free[0] >= 0 {
		a.planning.lastWithin = now
	}
	orders := make(map[instance]*planner.Order, len(plan.Orders))
	for f := range a.functions() {
		for at, i := range f.instances {
			order := &plan.Orders[len(orders)]
			if at == 0 {
				a.noteOrder(f, *order)
			}
			if !a.config.DryRun {
				i.Follow(*order)
			}
			wish := f.wish
			wish.Load, wish.Predicted = order.Load, wish.Predicted && order.Load
			// A call is a reason to stay until a wish has taken account of it.
			if last := a.planning.lastOrder(i); f.newWish || wish.Load != last.Load || !wish.Load && i.Snapshot().Wanted {
				i.Want(wish)
			}
			orders[i] = order
		}
		f.newWish = false
	}
	a.planning.orders, a.planning.replicas = orders, replicas
}

// demandFor is the policy's side of what the planner is told.
func (a *agent) demandFor(f *function, capped bool) planner.Function {
	cost, called := a.costs.Fill(f.cost()), f.thisSlot.Calls > 0
	wanted := f.wish.Load || called || f.pinned()
	prospect := planner.Prospect{
		Chance: f.chance, Idle: int64(a.calendar.slot - f.LastCall), Stake: budget.Weight(cost) * cost.Wake.Seconds(),
		CalledNow: called, Wanted: wanted, Loaded: f.view.State == lifecycle.Warm, Favoured: cost.Priority > 0, Borrowed: f.weighed.Borrowed,
	}
	nextCall := max(0, f.wish.NextCall.Sub(a.clock.wall()))
	prospect.Ahead = int64((nextCall + a.clock.slotLength - 1) / a.clock.slotLength)
	demand := planner.Function{
		// Under a cap a raised priority lingers, or it would mean nothing to a policy that ignores costs.
		Wanted: wanted, Lingers: a.config.KeepWarm || capped && cost.Priority > 0, NextCall: nextCall,
		Value: prospect.Value(), Demand: prospect.Demand(budget.Weight(cost) * float64(max(1, f.lastCalls))),
	}
	if f.chance > 0 {
		demand.Lull = time.Duration(float64(a.clock.slotLength) / max(f.chance, leastChance))
	}
	return demand
}

func (a *agent) noteOrder(f *function, order planner.Order) {
	if f.why = order.Why; f.rehearsal == nil {
		return
	}
	refusal, _ := f.refusals(false)
	if asleep := !order.Load && refusal == ""; asleep != f.rehearsal.asleep {
		a.log.Info("dry run: decided", "function", f.Name, "load", order.Load)
		f.rehearsal.asleep = asleep
	}
}
