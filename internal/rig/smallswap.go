package rig

import "errors"

// WithSwapFile runs do with a file of that size as the run's swap, and then puts back the kind that
// was in use. As for UseSwap, no other test may run meanwhile.
func WithSwapFile(bytes int64, do func()) (err error) {
	usual := SwapInUse()
	defer func() { err = errors.Join(err, UseSwap(usual)) }()
	if err := removeSwap(); err != nil {
		return err
	}
	if err := errors.Join(makeSwapFile(bytes), Run("mkswap", swapPath()), Run("swapon", "--priority", "100", swapPath())); err != nil {
		return err
	}
	do()
	return nil
}
