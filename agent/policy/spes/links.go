package spes

func (t *trainer) findLinks(bool) []link { return nil }
func (t *trainer) trialLinks() []link    { return nil }
