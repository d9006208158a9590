package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// longestTurn keeps a function that is slow to start from using up the others' warning.
const longestTurn = time.Second

// worker is an instance's goroutine, which does the machine's jobs. It reads the instance's facts
// without the lock, since nothing else writes them.
type worker struct {
	*Instance
	// stop is the one under way, or nil.
	stop *stopping.Stop
	// failure is why the function was left stopped.
	failure error
	// endTurn gives the next preload its turn.
	endTurn func()
	// backlogs holds the accept queues that were widened for the present task.
	backlogs probes.Backlogs
}

// run returns after ctx has ended, with the function running.
func (w *worker) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { w.tell(machine.Closing{}) })()
	defer w.setTask(nil)
	for {
		job, interrupt := context.WithCancel(context.Background())
		actions := w.step(machine.Ready{}, interrupt)
		if actions.Job != nil {
			w.step(w.do(job, actions.Job), nil)
		} else if !actions.Exit {
			select {
			case <-w.kick:
			case <-job.Done(): // Any step may find a call that no probe has reported yet.
			case <-time.After(actions.Idle):
			}
		}
		if interrupt(); actions.Exit {
			return w.failure
		}
	}
}

func (w *worker) do(ctx context.Context, job machine.Job) machine.Event {
	t := w.facts.task
	switch job := job.(type) {
	case machine.Inspect:
		return w.inspect(ctx)
	case machine.Sample:
		return t.sample()
	case machine.Survey:
		return w.survey(job.Intent)
	case machine.PageOut:
		w.pageOut(ctx)
		return machine.PagedOut{}
	case machine.PageIn:
		defer w.endTurn()
		w.pageIn(ctx, job.Preload)
		w.log.Debug("woken", "by", w.Snapshot().WokenBy)
		return machine.PagedIn{}
	case machine.Tend:
		return machine.Tended{Again: w.tend(ctx, job)}
	case machine.AwaitTurn:
		w.endTurn()
		w.endTurn = w.manager.preloads.enter(ctx, w.facts.labels.Priority)
		time.AfterFunc(longestTurn, w.endTurn)
		return machine.TurnCame{}
	case machine.ShutGate:
		err := w.shutGate(job.Intent)
		return machine.GateShut{Err: err, Traffic: t.watch.Traffic()}
	case machine.Terminate:
		return machine.Terminated{Err: w.terminate(ctx)}
	case machine.CheckGate:
		return machine.GateChecked{Lost: w.checkGate()}
	case machine.Start:
		defer w.endTurn()
		return w.start()
	case machine.OpenGate:
		return machine.GateOpened{Err: w.openGate(job.Abandon)}
	}
	panic(fmt.Sprintf("no worker for %T", job))
}

// learn changes the instance's facts.
func (w *worker) learn(change func(*facts)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.facts)
}

// setTask lets go of the task that was, and keeps its count.
func (w *worker) setTask(next *task) {
	last := w.facts.task
	w.learn(func(f *facts) { f.pastRequests, f.task = f.now().Requests, next })
	if last.paged() {
		_ = w.backlogs.Restore(last.cgroup.Processes())
	}
	last.close()
	w.lead()
}

func (w *worker) adoptTask(pid int) {
	w.setTask(nil)
	t := w.openTask(pid, w.facts.container.CgroupsPath, w.facts.group)
	if !t.watched() && w.manager.Probes != nil && t.runs() {
		w.log.Warn("this container's requests cannot be seen, so it is never evicted", "error", t.unwatched)
	}
	w.setTask(t)
}

func (w *worker) survey(intent machine.Intent) machine.Surveyed {
	view, known := w.look()
	use, err := known.task.survey()
	switch {
	case err != nil:
		return machine.Surveyed{NoSleep: err}
	case known.task.exiting():
		return machine.Surveyed{NoSleep: machine.Busy("it has been told to exit")}
	case use.Active != "" && !view.Paused:
		return machine.Surveyed{NoSleep: machine.Busy(use.Active)}
	}
	return machine.Surveyed{NoStop: w.stopObstacle(known, use, intent), NoSwap: w.NoSwap() != ""}
}

// weigh remembers what the function would hold with nothing paged out.
func (w *worker) weigh() {
	warm := w.Usage().Warm
	w.learn(func(f *facts) { f.warmBytes = warm })
}

func (w *worker) pageOut(ctx context.Context) {
	w.weigh()
	t := w.facts.task
	if err := w.backlogs.Widen(t.pid, t.cgroup.Processes()); err != nil {
		w.log.Debug("its accept queues stay as they are", "error", err)
	}
	w.shrink(ctx)
	w.log.Debug("paged out", "interrupted", errors.Is(ctx.Err(), context.Canceled))
}
