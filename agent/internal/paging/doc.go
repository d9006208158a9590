// Package paging moves functions' memory out to swap and back, while they keep running. It has three
// verbs, no timers and no opinions: Shrink, Learn and Fetch. All of it is advice: whatever fails costs
// latency or savings, and the kernel brings back what is touched.
//
// # Wakes
//
// Half a second after the first answer of a wake, the agent notes which pages have come into use: in every
// process, in shared memory and in tmpfs. Processes that come from one fork share what is learned. Each page has a
// count from 0 to 3, which rises when a wake needed the page and falls when it did not.
//
//   - Pages that were needed twice are read and mapped. A different eighth of them is left unmapped each time,
//     because only an unmapped page shows whether it is still needed.
//   - Pages that were needed once are read, unless they outweigh the others. So one collection spoils nothing.
//   - Where calls need different pages of a region each time, the whole region is read.
//
// A predicted call finds this done. For any other call it is done beside the function's own faults. A preload with
// nothing learned yet reads everything, and stops if its caller comes first.
//
// An eBPF program counts the major faults that a function takes while a caller, or a signal to exit, waits for it.
// When they reach one for every 128 pages in swap, and at least 64, the agent reads back what its last step took.
// If the faults go on, it reads the whole heap, if that fits the budget and the reserve. So a first wake, or a
// call that meets a collection, costs about one bulk read. A server that has forked for the call is left to its
// own faults, since its child would be gone before anything was learned. With nobody waiting, the heap is read
// after 1,024 faults on swap, or after a third of a second of them if a health check has a deadline.
//
// Every read must fit both the room and the function's own limit. It takes its share of a cgroup's limit as it
// begins, so that reads at the same time cannot push each other out.
//
// The kernel ranks the pages of a bulk read above those that were in use before it, so the next steps would take
// exactly what the health checks need. The agent therefore undoes the read first. It drops the pages that nothing
// has used, and in a sleeper it marks the others as cold. An awake function keeps each region of which its calls
// have used some pages.
//
// The working set is kept in the agent's memory and covers at most 4 GiB. It is learned again when the task or the
// agent restarts.
//
// # Swap limits
//
// Under a swap limit that is too small for the whole function, the agent stops short of the limit, because at the
// limit the kernel cannot free even what it has written.
//
// override_swap_limit lifts the limit for the length of each page-out. On cgroup v1 the swappiness is raised in
// the same way, if it is 0 or the heap must go first. The old values are kept in the cgroup's attributes
// trusted.spes.swap_max and trusted.spes.swappiness, so that the next agent or spes release restores them after a
// crash.
//
// # What is counted
//
// A function holds its cgroup's charge, which includes swap cache, zswap and kernel memory. It also holds the
// heaps of its shim and its logger, and its share of the pages that it maps and no function is charged for, such
// as a fresh image's code. Its warm size adds what is in swap and the page cache that was dropped.
//
// # What stays in RAM
//
//   - An awake function with transparent huge pages is shrunk only for lack of room, because they come back from
//     swap in small pieces.
//   - Files that a function reads without mapping them, and programs that it starts for each call, are not
//     learned. They come back on demand. An exec check keeps its program in RAM.
//   - A file that a neighbour maps, or that a pinned one holds open, stays in RAM. One that a pinned neighbour
//     opens only for each request does not. A sleeper that is close to its own memory limit keeps only part of
//     such files.
//   - The kernel frees a page's copy in swap as it reads it back if swap is more than half full, or if the cgroup
//     uses half of its swap limit. Each sleep then writes all that was read.
//   - Explicit huge pages and the kernel's own memory for a container stay in RAM.
package paging
