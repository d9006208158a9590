package agent

import (
	"strings"
	"testing"
	"testing/synctest"
)

// callInChain is a call as the wake path sees it.
func (n *fakeNode) callInChain(c *fakeContainer) {
	c.call()
	n.chains.called(c.name)
}

func TestALinkThatDoesNotComeTrueIsDroppedAndCanReturn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		web, db := n.deploy("shop/web"), n.deploy("shop/db")
		gaps := []int{23, 41, 17, 58, 31, 47, 19, 37, 53, 29}
		// rounds counts how often the first function's call woke the other.
		rounds := func(count int, first, other *fakeContainer, followed bool) (preloads int) {
			for round := range count {
				asleep := other.asleep
				if n.callInChain(first); asleep && !other.asleep {
					preloads++
				}
				if followed {
					n.callInChain(other)
				}
				n.pass(gaps[round%len(gaps)] + round)
			}
			return preloads
		}
		rounds(30, web, db, true)
		expectText(t, n.explainText("web"), "It follows shop/db")

		if wasted := rounds(fewestTrials+4, db, web, false); wasted == 0 || wasted > fewestTrials {
			t.Errorf("the backward link caused %d preloads", wasted)
		}
		n.restartAfter(0)
		n.pass(1)
		story := n.explainText("web")
		if expectText(t, story, "A call of shop/db no longer preloads it"); strings.Contains(story, "It follows shop/db") {
			t.Error(story)
		}
		if rounds(3, db, web, false) > 0 || rounds(3, web, db, true) == 0 {
			t.Error("after a restart, the wrong link preloads or the right one does not")
		}

		rounds(trialsKept/trialsPerHit, db, web, true)
		if rounds(3, db, web, true) == 0 {
			t.Error("a link that now comes true stays dropped")
		}
	})
}
