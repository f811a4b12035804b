package rohc

// A trend is the evidence for other rules than those in use. Any rule can
// carry any header, so a wrong one only costs octets. A change costs more, and
// so waits for a run of packets that agree.
type trend struct {
	step      uint32
	stepRun   uint8
	hasStride bool
	idRule    idRule
	idRun     uint8
}

const (
	strideRun = 2
	// The comfort noise of a pause comes at a multiple of the stride, which
	// scaling carries well enough.
	multipleRun = 16

	// An identification starts to be sent as an offset when that grows by less
	// than idCalm a packet, and stops at idWild. The distance between the two
	// keeps a counter that other traffic shares from going to and fro.
	idCalm    = 32
	idWild    = 128
	idCalmRun = 8
	idWildRun = 4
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
	if !t.hasStride || t.stepRun >= multipleRun || t.stepRun >= strideRun && step%e.stride != 0 {
		t.stepRun = 0
		t.hasStride = true
		e.stride, e.owed.stride = step, repeats
	}
}

func (e *encoder) learnID(next *fields) {
	growth := func(r idRule) uint16 { return r.offset(next.id, next.sn) - r.offset(e.id, e.sn) }
	t := &e.trend
	// A constant identification counts as random: its offset falls, and only a
	// rise can be sent in few bits.
	best := idRule{random: true}
	run := uint8(idWildRun)
	switch {
	case !e.idRule.random && growth(e.idRule) < idWild:
		best = e.idRule
	case growth(idRule{}) < idCalm:
		best = idRule{}
		run = idCalmRun
	case growth(idRule{swapped: true}) < idCalm:
		best = idRule{swapped: true}
		run = idCalmRun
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
	// On the second packet a change is all but free, as full headers carry it.
	if t.idRun >= run || e.window.filled == 1 {
		// A dynamic chain is read alike under the old rule and the new, which
		// is not so for Extension 3 (RFC 4815 8.3).
		t.idRun = 0
		e.idRule = best
		e.owed.dynamic = repeats
	}
}
