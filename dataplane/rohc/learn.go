package rohc

// A trend is the evidence for other rules than those in use. Any rule can
// carry any header, so a wrong one only costs octets. A change costs more, and
// so waits for a run of packets that agree.
type trend struct {
	step      uint32 // the last step of the timestamp that was not the stride
	stepRun   uint8  // how many packets in a row have had that step
	hasStride bool   // whether any stride has been learned yet
	idRule    idRule // the rule that would suit the identification better
	idRun     uint8  // how many packets in a row it would have suited
}

const (
	// strideRun is how many packets in a row must have a new step for it to become the stride.
	strideRun = 2
	// multipleRun is the same for a multiple of the stride. The comfort noise of a pause
	// comes at such a step, which scaling carries well enough.
	multipleRun = 16

	// An identification starts to be sent as an offset when that grows by less
	// than idSlowGrowth a packet, and stops at idFastGrowth. The distance between
	// the two keeps a counter that other traffic shares from going to and fro.
	idSlowGrowth = 32
	idFastGrowth = 128
	idSlowRun    = 8
	idFastRun    = 4
)

// learn adapts the rules to the step from the current header to next.
func (e *encoder) learn(next *fields) {
	if e.profile == RTP && next.sn == e.sn+1 {
		e.learnStride(next.ts - e.ts)
	}
	if !e.v6 {
		e.learnID(next)
	}
}

func (e *encoder) learnStride(step uint32) {
	t := &e.trend
	// The packets of one video frame share a timestamp, which tells nothing.
	if step == 0 || step > maxSDVL {
		return
	}
	if step == e.stride {
		t.stepRun = 0
		t.hasStride = true
		return
	}
	if step != t.step {
		t.step = step
		t.stepRun = 0
	}
	t.stepRun++
	neededRun := uint8(strideRun)
	if step%e.stride == 0 {
		neededRun = multipleRun
	}
	if !t.hasStride || t.stepRun >= neededRun {
		t.stepRun = 0
		t.hasStride = true
		e.stride = step
		e.pending.stride = repeats
	}
}

func (e *encoder) learnID(next *fields) {
	growth := func(r idRule) uint16 { return r.offset(next.id, next.sn) - r.offset(e.id, e.sn) }
	t := &e.trend
	// A constant identification counts as random: its offset falls, and only a
	// rise can be sent in few bits.
	best := idRule{random: true}
	neededRun := uint8(idFastRun)
	switch {
	case !e.idRule.random && growth(e.idRule) < idFastGrowth:
		best = e.idRule
	case growth(idRule{}) < idSlowGrowth:
		best = idRule{}
		neededRun = idSlowRun
	case growth(idRule{swapped: true}) < idSlowGrowth:
		best = idRule{swapped: true}
		neededRun = idSlowRun
	}
	if best == e.idRule {
		t.idRun = 0
		return
	}
	if best != t.idRule {
		t.idRule = best
		t.idRun = 0
	}
	t.idRun++
	// On the second packet a change is almost free, since full headers carry it.
	if t.idRun >= neededRun || e.window.filled == 1 {
		// A dynamic chain is read alike under the old rule and the new, which
		// is not so for Extension 3 (RFC 4815 8.3).
		t.idRun = 0
		e.idRule = best
		e.pending.dynamic = repeats
	}
}
