package forecast

import "math"

const (
	hiddenUnits = 32
	// The parameters are a row for each hidden unit, a row for the linear term, and the weights of
	// the hidden units.
	linearRow      = hiddenUnits
	outputOffset   = (hiddenUnits + 1) * inputCount
	parameterCount = outputOffset + hiddenUnits
	// maxLogOdds keeps every chance strictly between 0 and 1.
	maxLogOdds = 15
)

const (
	learningRate = 0.007
	// batchError is how much absolute error makes a batch. Counting error and not samples gives a
	// quiet node and a busy one steps of the same quality.
	batchError = 8
	// averagedSteps is the horizon of the moving average that is served.
	averagedSteps = 100
	// settledSteps is the horizon of the mean square of the gradient.
	settledSteps = 500
	// maxWeight bounds what years of steps can add up to.
	maxWeight = 100
	// focus plays down errors at chances above its inverse. Those are far above any useful
	// threshold, and would take up most of a small network.
	focus = 50
)

// network turns inputs into log-odds: one layer of rectified units beside a linear term.
type network [parameterCount]float32

type activations [hiddenUnits]float32

func (n *network) row(unit int) *inputs { return (*inputs)(n[unit*inputCount:]) }

func (n *network) logOdds(x *inputs, hidden *activations) float32 {
	// Four units at a time, because one sum alone would wait for each addition.
	for unit := 0; unit < hiddenUnits; unit += 4 {
		rows := (*[4 * inputCount]float32)(n[unit*inputCount:])
		var a, b, c, d float32
		for i := range inputCount {
			v := x[i]
			a += v * rows[i]
			b += v * rows[i+inputCount]
			c += v * rows[i+2*inputCount]
			d += v * rows[i+3*inputCount]
		}
		hidden[unit], hidden[unit+1], hidden[unit+2], hidden[unit+3] = max(a, 0), max(b, 0), max(c, 0), max(d, 0)
	}
	var direct, indirect float32
	for i, weight := range n.row(linearRow) {
		direct += weight * x[i]
	}
	for unit, activation := range hidden {
		indirect += activation * n[outputOffset+unit]
	}
	return min(max(direct+indirect, -maxLogOdds), maxLogOdds)
}

func (n *network) chance(x *inputs) float64 {
	var hidden activations
	return sigmoid(n.logOdds(x, &hidden))
}

func sigmoid(logOdds float32) float64 { return 1 / (1 + math.Exp(-float64(logOdds))) }

// learner trains a network on a weighted log loss, with RMSProp.
type learner struct {
	// served is a moving average of trained, which has less of its noise.
	served, trained network
	gradient        network
	meanSquare      network
	batch           float32 // absolute error gathered in gradient
	steps           int     // up to settledSteps
	rate            float32
}

func newLearner(start *network) *learner {
	return &learner{served: *start, trained: *start, rate: learningRate}
}

// learn takes in one outcome, which stands for weight like it.
func (l *learner) learn(x *inputs, called bool, weight float32) {
	var hidden activations
	chance := float32(sigmoid(l.trained.logOdds(x, &hidden)))
	miss := weight * (chance - indicator(called)) / float32(math.Sqrt(float64(1+focus*chance)))
	l.gradient.row(linearRow).addScaled(x, miss)
	for unit, activation := range hidden {
		if activation > 0 {
			l.gradient[outputOffset+unit] += miss * activation
			l.gradient.row(unit).addScaled(x, miss*l.trained[outputOffset+unit])
		}
	}
	if l.batch += max(miss, -miss); l.batch >= batchError {
		l.step()
	}
}

func (l *learner) step() {
	l.steps = min(l.steps+1, settledSteps)
	fresh := 1 / float32(l.steps)
	for i, g := range &l.gradient {
		// The constant keeps an unused parameter's mean square from becoming a slow denormal.
		l.meanSquare[i] += fresh * (g*g + 1e-4 - l.meanSquare[i])
		moved := l.trained[i] - l.rate*g/float32(math.Sqrt(float64(l.meanSquare[i])))
		l.trained[i] = min(max(moved, -maxWeight), maxWeight)
		l.served[i] += (l.trained[i] - l.served[i]) * (1.0 / averagedSteps)
	}
	l.gradient, l.batch = network{}, 0
}

func (x *inputs) addScaled(other *inputs, scale float32) {
	for i := 0; i < inputCount; i += 4 {
		x[i] += scale * other[i]
		x[i+1] += scale * other[i+1]
		x[i+2] += scale * other[i+2]
		x[i+3] += scale * other[i+3]
	}
}
