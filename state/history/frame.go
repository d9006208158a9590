package history

// ID is a function's index on one node or in one trace. IDs are small, so that they can index
// slices, and the ID of a forgotten function is used again.
type ID int32

// Function says who a function is. Name is unique; on a node it is NAMESPACE/NAME.
type Function struct {
	Name    string
	App     string
	Owner   string
	Trigger string
	// Since is the first slot in which the function was watched.
	Since Slot
}

// Call is a function's number of invocations in one slot, never zero.
type Call struct {
	ID    ID
	Count uint32
}

// Frame is everything seen in one slot. A slot without a frame is unobserved.
type Frame struct {
	Slot Slot
	// Calls is sorted by ID.
	Calls []Call
	// Partial marks a slot that was watched only in part. Its calls are real, but its silence
	// proves nothing, so no waiting time spans it.
	Partial bool
}
