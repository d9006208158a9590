package replay

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/state/history"
)

// Options says what to replay.
type Options struct {
	// Policies names the policies. None means all.
	Policies []string
	// Settings begins as catalog.Defaults. Its slot length is replaced by the trace's.
	Settings catalog.Settings
	// TrainDays counts from midnight UTC of the first day. Nil chooses a split.
	TrainDays *float64
	// Sweep replays each policy at several settings along its trade-off.
	Sweep bool
	// Budget holds every policy to a cap on memory.
	Budget budget.Settings
	// Zram models swap in RAM, for the functions that no export has measured.
	Zram bool

	// sizes gives functions their costs, and may be nil.
	sizes *sizes
	// note, when set, is told where sizes and the trace do not match.
	note func(message string)
	// progress, when set, is told now and then how much is done, from any goroutine.
	progress func(done, total int)
}

// Outcome is how policies fared on one trace.
type Outcome struct {
	Verdict Verdict  `json:"verdict"`
	Trace   Summary  `json:"trace"`
	Results []Result `json:"results"`
}

// Summary describes what was replayed. Its counts of slots leave out the unobserved.
type Summary struct {
	Functions         int     `json:"functions"`
	SlotSeconds       float64 `json:"slot_seconds"`
	TrainingSlots     int     `json:"training_slots"`
	ScoredSlots       int     `json:"scored_slots"`
	MemoryBudgetBytes int64   `json:"memory_budget_bytes,omitempty"`
	KeepWarm          bool    `json:"keep_warm,omitempty"`
}

// job is one pass over the trace. Its further points share the work of the first.
type job struct {
	name   string
	points []catalog.Point
}

func (o Options) jobs() ([]job, error) {
	if o.TrainDays != nil && !(*o.TrainDays >= 0 && *o.TrainDays <= 1e5) {
		return nil, fmt.Errorf("--train-days %v is not between 0 and 100000", *o.TrainDays)
	}
	names := o.Policies
	if len(names) == 0 {
		names = catalog.Names()
	}
	var jobs []job
	for i, name := range names {
		if slices.Contains(names[:i], name) {
			continue
		}
		points, err := catalog.Sweep(name, o.Settings)
		if err != nil {
			return nil, err
		}
		if !o.Sweep {
			points = []catalog.Point{{Settings: o.Settings}}
		}
		for _, point := range points {
			if point.Beside == nil {
				jobs = append(jobs, job{name: name})
			}
			last := &jobs[len(jobs)-1]
			last.points = append(last.points, point)
		}
	}
	return jobs, o.Settings.Validate()
}

// Simulate replays a trace through each policy, as many at once as there are cores.
func Simulate(trace *Trace, options Options) (*Outcome, error) {
	options.Settings.Slot = trace.Slot
	jobs, err := options.jobs()
	if err != nil {
		return nil, err
	}
	scoreFrom, err := trace.split(options.TrainDays)
	if err != nil {
		return nil, err
	}
	costs, err := options.costs(trace)
	if err != nil {
		return nil, err
	}
	slots, training := trace.observed.before(never), trace.observed.before(scoreFrom)
	summary := Summary{len(trace.Functions), trace.Slot.Seconds(), training, slots - training, options.Budget.Bytes, options.Budget.KeepWarm}
	model := options.model(trace, scoreFrom)
	// The verdict needs the keep-alive and the default as they are configured, whichever rows were asked for.
	asked := len(jobs)
	configured := func(name string) int {
		if at := slices.IndexFunc(jobs, func(j job) bool { return j.name == name }); at >= 0 && !options.Sweep {
			return at
		}
		jobs = append(jobs, job{name, []catalog.Point{{Settings: options.Settings}}})
		return len(jobs) - 1
	}
	keepAlive, installed := configured(keepAlivePolicy), configured(defaultPolicy)
	results := make([][]Result, len(jobs))
	var (
		workers errgroup.Group
		done    atomic.Int64
	)
	tick := func() {
		if n := int(done.Add(1)); options.progress != nil && n%64 == 0 {
			options.progress(n, slots*len(jobs))
		}
	}
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for i, job := range jobs {
		workers.Go(func() error {
			first, err := catalog.New(job.name, job.points[0].Settings)
			if err != nil {
				return err
			}
			policies := make([]policy.Policy, len(job.points))
			for at, point := range job.points {
				if policies[at] = first; at > 0 {
					policies[at] = point.Beside(first)
				}
				if costs != nil {
					policies[at] = budget.New(policies[at], options.Budget)
				}
			}
			results[i] = run(trace, policies, scoreFrom, costs, model, tick)
			for at, point := range job.points {
				results[i][at].Policy, results[i][at].Setting = job.name, point.Label
			}
			return nil
		})
	}
	if err := workers.Wait(); err != nil {
		return nil, err
	}
	outcome := &Outcome{Trace: summary, Results: slices.Concat(results[:asked]...)}
	outcome.Verdict = options.judge(outcome, results[keepAlive][0], results[installed][0], model, model.keepAlives(trace, scoreFrom),
		func(bytes float64) Choice { return model.plainSwap(trace, scoreFrom, bytes) })
	outcome.Verdict.Functions = trace.found()
	if trace.coarse {
		outcome.Verdict.Caveats = append(outcome.Verdict.Caveats, "The data is coarser than a slot, so the savings may be overstated.")
	}
	return outcome, nil
}

// split returns the first slot to score. By default that leaves the last seventh of the days, as
// the paper does, or half of a trace that is shorter than two days.
func (t *Trace) split(trainDays *float64) (history.Slot, error) {
	first, end := t.Bounds()
	if first == end {
		return 0, errors.New("the trace has no observed slot yet")
	}
	midnight := first.Start(t.Slot).Truncate(day)
	after := func(days float64) history.Slot {
		return history.SlotAt(midnight.Add(time.Duration(days*float64(day))+t.Slot-1), t.Slot)
	}
	days := float64(end.Start(t.Slot).Sub(midnight)) / float64(day)
	if trainDays != nil {
		if *trainDays >= days || after(*trainDays) >= end {
			return 0, fmt.Errorf("--train-days %v leaves nothing to score: the trace is shorter, and ends %.4g days after "+
				"midnight of its first day; give fewer days, or leave the flag out", *trainDays, days)
		}
		return after(*trainDays), nil
	}
	slots := t.observed.before(never)
	byDays := after(math.Round(days - max(days/7, 1)))
	// Gaps can leave next to nothing on one side of a split by days.
	if training := t.observed.before(byDays); time.Duration(slots)*t.Slot >= 2*day && training >= slots/3 && slots-training >= slots/20 {
		return byDays, nil
	}
	left := history.Slot(slots / 2)
	for _, s := range t.observed {
		if left < s.until-s.from {
			return s.from + left, nil
		}
		left -= s.until - s.from
	}
	return end, nil
}

// run drives policies in step, as the daemon does one: Observe alone for the past, then Decide and
// Observe in turn. The first does the work of all, so its decision time stands for each.
func run(trace *Trace, policies []policy.Policy, scoreFrom history.Slot, costs []policy.Cost, model *model, tick func()) []Result {
	boards := make([]*scoreboard, len(policies))
	for i := range boards {
		boards[i] = newScoreboard(trace.pinned, costs)
	}
	added := 0
	add := func(until history.Slot) {
		for ; added < len(trace.Functions) && trace.Functions[added].Since < until; added++ {
			for _, p := range policies {
				p.Add(history.ID(added), trace.Functions[added])
				if costs != nil {
					p.(policy.Weigher).Weigh(history.ID(added), costs[added])
				}
			}
		}
	}
	var deciding time.Duration
	timed := func(i int, start time.Time) {
		if i == 0 {
			deciding += time.Since(start)
		}
	}
	for frame := range trace.Frames() {
		scored := frame.Slot >= scoreFrom
		add(frame.Slot)
		for i, p := range policies {
			if scored {
				start := time.Now()
				changes := p.Decide(frame.Slot)
				timed(i, start)
				boards[i].apply(changes)
			}
			boards[i].observe(frame, scored)
		}
		// A function that appears in this slot was not known when the slot was decided.
		add(frame.Slot + 1)
		for i, p := range policies {
			start := time.Now()
			p.Observe(frame)
			timed(i, start)
		}
		// The first decision may carry the work that the policy put off during training.
		if boards[0].slots <= 1 {
			deciding = 0
		}
		tick()
	}
	results := make([]Result, len(policies))
	for i, p := range policies {
		results[i] = boards[i].result(added, func(id history.ID) string { return p.Describe(id).Category })
		results[i].HeldBytes = model.held(boards[i].warmSlots)
		results[i].DecisionSeconds = ratio(deciding.Seconds(), float64(boards[0].slots-1))
	}
	return results
}
