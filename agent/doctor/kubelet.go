package doctor

import (
	"fmt"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/kubelet"
)

// checkKubelets says nothing on a node that has none.
func checkKubelets(swapIsOn bool) (findings []finding) {
	for _, k := range kubelet.Find() {
		switch mend := k.SwapMend(); {
		case mend == "":
			findings = append(findings, good("%s allows swap", k.Name))
		case swapIsOn:
			findings = append(findings, finding{gradeFail, "this node has swap, which " + k.Name + " refuses",
				"THE KUBELET WILL FAIL AT ITS NEXT START", mend + "; or switch the swap off"})
		default:
			findings = append(findings, finding{gradeWarn, k.Name + " refuses to start on a node with swap",
				"spes-swap and spes-zram will not start, and any other swap would take the node down at the kubelet's next start",
				"before you add swap, " + mend})
		}
	}
	return findings
}

// MaySwap returns an error if switching swap on would keep a kubelet from starting.
func MaySwap() error {
	for _, f := range checkKubelets(false) {
		if f.grade != gradeOK {
			return fmt.Errorf("%s; %s", api.Plain(f.fact), api.Plain(f.mend))
		}
	}
	return nil
}
