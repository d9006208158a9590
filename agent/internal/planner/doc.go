// Package planner decides how much memory each function holds, and when. It minimises
//
//	the sum over functions of: chance of a call × what the caller would wait for memory that is out
//
// within the room, and with a price on writes. The kernel picks the pages: its LRU sees forks, shared
// memory and health checks as they are. It does not know when the next call comes, and makes room
// only once a caller waits, so that is all that is decided here.
//
// A function has three tiers. Its floor is what its checks and timers keep using, and stays. Its
// working set is what every call needs, and its rest what some may. Tiers go in the order of the wait
// that they save for each byte. Nobody can tell where a tier ends, so memory is taken in steps for
// as long as no harm shows.
//
// The planner has no I/O and no clock.
//
// # Who gets the room
//
// The room is the least of three amounts: memory_budget, what the limits of the cgroups above the function leave,
// and the node's available memory less memory_reserve. Enough of it is kept free for the largest wake, up to an
// eighth.
//
// The planner gives out the floors first. Then it gives out working sets and rests, in the order of the wait that
// each byte is expected to save. A working set fits whole or not at all. A rest is worth the faults that calls
// take while it is out, so a busy function's rest can outrank a rare one's working set. Three things shift that
// order:
//
//   - What the policy has let go counts a quarter as much as what it wants.
//   - A sleeper or a rest is read back in place of something in RAM only if it is worth twice as much.
//   - Writes have a price. A rest that has no copy in swap counts double, and a sleep that would end in a preload
//     counts as a tenth of a wake.
//
// By default a function that the policy lets go is hibernated, and an awake one loses its rest. With keep_warm,
// nothing goes until the room needs it, and a rest is read back once calls have missed one in 24 of its pages and
// there is room. It is also read back for a predicted call, if the agent has seen no call to go by. A function
// with spes.pin or spes.evict=never is never touched, and a dry run moves no page.
//
// # Steps
//
// Nobody can tell where a tier ends, so the planner takes memory in steps and watches for harm. A step takes up to
// a third of what the function holds, and less as it gets small. The next one waits until a call, or a sleeper's
// health check, has had the chance to miss what was taken. A sleeper with no health check may lose half in one
// step.
//
// A step did harm if a call or a check then waited for more than 16 reads, and up to 128 more after a large step.
// It also did if callers waited twice as long as before, or if the function was stalled for a tenth of the time.
// The planner then goes no lower for 5 seconds. That pause doubles each time that harm shows at about the same
// size, and grows fourfold if the heap was read in bulk for nothing, up to 10 minutes. For an awake function it
// also lasts one call for each of its seconds, so that rare calls do not each pay for a try.
//
// A step costs processor time. So once a sleeper has settled, or at once with keep_warm, less than 8 MiB is taken
// from it only after 10 minutes, and then after ever longer times. Lack of room cuts that short. An awake function
// keeps up to 8 MiB above its working set.
//
// A function that falls asleep is emptied at once, unless it has a health check. Its heap is written in the order
// of its addresses, so that it can be read in few requests. Three checks, at most two minutes apart, count as one.
// A check has a deadline, so such a sleeper shrinks only in steps, one after each check, and the kernel keeps the
// pages that the checks use. The kernel would take its share of both the heap and the files, whichever the checks
// use. So each step aims at one of the two, and each has its own floor and pause. On cgroup v2, sparing the files
// needs Linux 6.11.
//
// One fault on a program or a library may read 8 MiB of it, and the kernel can rank those pages above the ones in
// use. So a step at a sleeper's files first drops the pages of its programs that it is charged for and nobody
// maps. That is left out for two minutes after a program has run in it, as one does for an exec check.
//
// # The disk's time
//
// The agent works out what a request and a MiB cost from /proc/diskstats, which says how much a disk read and how
// long it was busy. It looks around each bulk read, and whenever swapping saturates the disk. The swap disk is the
// one whose reads match the node's from swap. The agent starts from the figures of a local SSD, and keeps them for
// a disk that is quicker, or whose iostats are switched off. The disk's load is the share of about the last 10
// seconds that paging and the functions' own faults have asked of it. spes status --json and the metrics show all
// three figures. They have five uses:
//
//   - Extents. A gap between two needed pages is read as well, if that costs less than another request and the gap
//     lies in line on the disk.
//   - Callers go first. Preloads and writes wait until the disk has done what was asked of it, for up to a second
//     for each batch, and leave it a third of its time. They go ahead once a caller waits for them.
//   - A wake is no slower than a start. The disk may take half the processor time of the function's start over a
//     wake, and always 250 ms. If the working set would take longer, part of it stays in RAM during sleep,
//     beginning with the scattered pages. spes explain says how much. The start of a task that was over 10 minutes
//     old when the agent came is taken for at most 500 ms, and 2 ms for each MiB. wake_within sets one time for
//     all functions instead.
//   - A sleep must be worth it. It must be expected to last ten times as long as its wake keeps the disk, and ever
//     longer as the load comes to half of the disk's time.
//   - A busy disk gets no guesses. The room that is kept free for the next wake shrinks as the load rises. From
//     half of the disk's time on, no rest is read back, and the policy preloads only what has a learned working
//     set. A preload by hand or after another function's call still goes ahead. On such a disk each fault queues
//     behind everybody else's. So once a function's callers have waited twice as long as a read of its heap would
//     take, it gets that read, and functions that are worth less make room for it.
//
// On a slow disk a caller's own faults queue behind a read of the whole heap. There that read waits for more
// faults, up to one for every 24 pages. It waits longer still for a heap that lies in many pieces: until the
// faults have taken as long as its requests would. Recent kernels scatter heaps so when several processors reclaim
// at once to a disk that calls itself rotational, as virtual disks often do. Such a heap stays scattered until it
// changes.
//
// The working set is not kept in zswap. Tried so, wakes were at most a fifth quicker, sleepers held up to eleven
// times as much, and on cgroup v1 it takes a switch for the whole machine.
//
// # Writes
//
// A page whose copy in swap is still good is not written again. Between falling asleep and waking, a function may
// write twice its size, and then 0.7 GB a day. Past that, pages that its own timers or its collector keep changing
// stay in RAM. A function that is checked or awake then keeps its clean pages too, until it has earned more writes
// or the room is needed, because taking all of them at once could make a check or a call late.
//
// swap_writes_per_day is the node's allowance for any 24 hours. Once half is spent, awake functions are left
// alone, and a predicted sleep must be ever longer to be worth it, up to an hour. When all is spent, functions
// stay warm. Evictions by hand and for lack of room go ahead regardless. Writes to zram do not count, and a
// restart of the agent starts the count anew.
//
// The agent leaves 15% of swap free, because systemd-oomd may kill the largest user of swap at 10%. If the
// remainder cannot take the whole of a heap, the function is shrunk only as it falls asleep, by as much as fits.
package planner
