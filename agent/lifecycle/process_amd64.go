package lifecycle

import "golang.org/x/sys/unix"

// The older calls, which arm64 never had.
func init() {
	timedWaits[unix.SYS_EPOLL_WAIT] = timeoutArgument{3, -1}
	timedWaits[unix.SYS_POLL] = timeoutArgument{2, -1}
	timedWaits[unix.SYS_SELECT] = timeoutArgument{4, 0}
}
