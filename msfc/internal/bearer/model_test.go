package bearer

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// oracle models what the application servers have been told, and from that what they must be told next.
type oracle struct {
	*rig
	random *rand.Rand
	held   map[tmgimap.TMGI]*modelTMGI
	// seen counts the outcomes, to show that the run reached them all.
	seen map[error]int
	// unsaved means that a refresh may be in memory alone, so that a crash would lose it.
	unsaved bool
}

type modelTMGI struct {
	owner    model.Owner
	expires  time.Time
	flows    map[uint16][]uint16
	everUsed map[uint16]bool
}

const (
	// modelTMGIs and modelBearers are each owner's quotas.
	modelTMGIs   = 5
	modelBearers = 6
	// modelRange is the number of local TMGIs.
	modelRange = 12
)

var modelOwners = []model.Owner{as1, as2, "as3"}

func modelSettings(s *Settings) {
	s.Local.ServiceIDs = [2]uint32{0x100, 0x100 + modelRange - 1}
	for _, owner := range modelOwners {
		s.Policies[owner] = admission.Policy{
			MaxTMGIs:   modelTMGIs,
			MaxBearers: modelBearers,
			QCIs:       []uint8{65},
			SAIs:       []uint16{1, 2, 3, 4, 5, 6, 8},
		}
	}
}

func TestAgainstAModel(t *testing.T) {
	seen := map[error]int{}
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			inRig(t, modelSettings, func(r *rig) {
				random := rand.New(rand.NewPCG(seed, 1))
				m := &oracle{rig: r, random: random, held: map[tmgimap.TMGI]*modelTMGI{}, seen: seen}
				m.play(seed)
			})
		})
	}
	for _, outcome := range []error{
		nil, errInjected, model.ErrNotAuthorized, model.ErrQuota, model.ErrResources, model.ErrUnknownTMGI,
		model.ErrNoBearer, model.ErrUnknownFlow, model.ErrOverlap, model.ErrQoS, model.ErrUnknownArea,
		model.ErrAreaNotAuthorized,
	} {
		if seen[outcome] == 0 {
			t.Errorf("no operation ended with %v", outcome)
		}
	}
}

// play makes random operations. With an odd seed, any call to the outside may fail.
func (m *oracle) play(seed uint64) {
	pick := randomPicker(seed, 2)
	faults := func(call string) error {
		mayFail := seed%2 == 1 && call != "has"
		return when(mayFail && pick(8) == 0, errInjected)
	}
	// An operation is listed several times to be chosen more often.
	operations := []func(model.Owner){
		m.allocate, m.refresh, m.release, m.activate, m.activate, m.activate, m.modify, m.modify, m.deactivate,
	}
	for step := range 600 {
		m.world.inject(faults)
		owner := modelOwners[m.random.IntN(len(modelOwners))]
		operation := operations[m.random.IntN(len(operations))]
		operation(owner)
		synctest.Wait()
		if step%20 == 19 {
			m.pauseAndCompare()
		}
	}
}

// pauseAndCompare lets time pass without faults, perhaps after a crash, and compares everything.
func (m *oracle) pauseAndCompare() {
	m.world.inject(nil)
	if m.random.IntN(3) == 0 && !m.unsaved {
		m.restart()
	}
	m.unsaved = false
	m.advance(time.Minute + time.Duration(m.random.IntN(10))*time.Minute)
	bearers := 0
	want := map[model.Owner][]string{}
	for tmgi, t := range m.held {
		if t.expires.After(time.Now()) {
			for flow, sais := range t.flows {
				check.Equal(m, "the stored area", m.world.bearers[model.ID{TMGI: tmgi, Flow: flow}].Area.SAIs, sais)
			}
			bearers += len(t.flows)
			continue
		}
		for flow := range t.flows {
			want[t.owner] = append(want[t.owner], fmt.Sprintf("%06X/%d terminated expiry", tmgi.ServiceID(), flow))
		}
		want[t.owner] = append(want[t.owner], fmt.Sprintf("%06X/0 expired ", tmgi.ServiceID()))
		delete(m.held, tmgi)
	}
	m.checkConsistent(len(m.held), bearers)
	for _, owner := range modelOwners {
		got := m.takeNotices(owner)
		slices.Sort(got)
		slices.Sort(want[owner])
		check.Equal(m, "notices", got, want[owner])
	}
}

// checkOutcome compares an outcome with the first of the refusals that apply, and reports
// whether the operation took effect.
func (m *oracle) checkOutcome(what string, got error, refusals ...error) bool {
	m.Helper()
	var want error
	i := slices.IndexFunc(refusals, func(err error) bool { return err != nil })
	if i >= 0 {
		want = refusals[i]
	}
	// A TMGI that is still being cleaned up after a fault is not free yet.
	cleaning := errors.Is(got, model.ErrResources) && m.Census().TMGIs > len(m.held)
	if want == nil && errors.Is(got, errInjected) || cleaning {
		m.seen[errInjected]++
		return false
	}
	check.Is(m, what, got, want)
	m.seen[want]++
	return got == nil
}

func when(condition bool, err error) error {
	if condition {
		return err
	}
	return nil
}

// pick returns a TMGI, more often than not one of owner's.
func (m *oracle) pick(owner model.Owner) (tmgi tmgimap.TMGI, t *modelTMGI, refusal error) {
	for range 4 {
		tmgi = check.Must(tmgimap.New(0x100+m.random.Uint32N(modelRange), plmn))
		t = m.held[tmgi]
		if t != nil && t.owner == owner {
			return tmgi, t, nil
		}
	}
	if t == nil {
		return tmgi, &modelTMGI{}, model.ErrUnknownTMGI
	}
	return tmgi, t, model.ErrNotAuthorized
}

func (m *oracle) count(owner model.Owner) (tmgis, bearers int) {
	for _, t := range m.held {
		if t.owner == owner {
			tmgis++
			bearers += len(t.flows)
		}
	}
	return tmgis, bearers
}

func (m *oracle) allocationRefusal(owner model.Owner) error {
	tmgis, _ := m.count(owner)
	if tmgis == modelTMGIs {
		return model.ErrQuota
	}
	return when(len(m.held) == modelRange, model.ErrResources)
}

func (m *oracle) grant(owner model.Owner, tmgi tmgimap.TMGI) *modelTMGI {
	if m.held[tmgi] != nil {
		m.Fatalf("%s was handed out twice", tmgi)
	}
	m.held[tmgi] = &modelTMGI{
		owner:    owner,
		expires:  time.Now().Add(time.Hour),
		flows:    map[uint16][]uint16{},
		everUsed: map[uint16]bool{},
	}
	return m.held[tmgi]
}

func (m *oracle) allocate(owner model.Owner) {
	leases, err := m.Allocate(m.Context(), owner, 1)
	if m.checkOutcome("allocate", err, m.allocationRefusal(owner)) {
		m.grant(owner, leases[0].TMGI)
	}
}

func (m *oracle) refresh(owner model.Owner) {
	tmgi, t, refusal := m.pick(owner)
	stored := m.checkOutcome("refresh", m.Refresh(m.Context(), owner, []tmgimap.TMGI{tmgi})[0].Err, refusal)
	if refusal == nil { // It counts even if it could not be stored.
		m.unsaved = m.unsaved || !stored
		t.expires = time.Now().Add(time.Hour)
	}
}

func (m *oracle) release(owner model.Owner) {
	tmgi, _, refusal := m.pick(owner)
	if m.checkOutcome("release", m.Release(m.Context(), owner, []tmgimap.TMGI{tmgi})[0].Err, refusal) {
		delete(m.held, tmgi)
	}
}

// pickArea picks an area. SAI 7 is not the owners', and no target serves 8.
func (m *oracle) pickArea(t *modelTMGI, except uint16) (sais []uint16, refusal error) {
	for _, i := range m.random.Perm(8)[:1+m.random.IntN(2)] {
		sais = append(sais, uint16(i+1))
	}
	switch {
	case slices.Contains(sais, 7):
		return sais, model.ErrAreaNotAuthorized
	case slices.Equal(sais, []uint16{8}):
		return sais, model.ErrUnknownArea
	}
	for flow, theirs := range t.flows {
		if flow != except && slices.ContainsFunc(sais, func(sai uint16) bool { return slices.Contains(theirs, sai) }) {
			return sais, model.ErrOverlap
		}
	}
	return sais, nil
}

func (m *oracle) activate(owner model.Owner) {
	tmgi, t, refusal := m.pick(owner)
	if m.random.IntN(5) == 0 {
		tmgi = noTMGI
		t = &modelTMGI{}
		refusal = m.allocationRefusal(owner)
	}
	qos := voice
	if m.random.IntN(20) == 0 {
		qos.QCI = 9
	}
	sais, badArea := m.pickArea(t, 0)
	_, bearers := m.count(owner)
	b, _, err := m.Activate(m.Context(), owner, Activation{TMGI: tmgi, QoS: qos, Area: area.Area{SAIs: sais}})
	badQoS := when(qos != voice, model.ErrQoS)
	overQuota := when(bearers == modelBearers, model.ErrQuota)
	if !m.checkOutcome("activate", err, refusal, badQoS, badArea, overQuota) {
		return
	}
	if tmgi == noTMGI {
		t = m.grant(owner, b.TMGI)
	}
	if t.everUsed[b.Flow] {
		m.Fatalf("flow %d was given twice", b.Flow)
	}
	t.flows[b.Flow] = sais
	t.everUsed[b.Flow] = true
}

func (m *oracle) pickBearer(owner model.Owner) (model.ID, *modelTMGI, []error) {
	tmgi, t, refusal := m.pick(owner)
	const unknownFlow = 999
	flows := slices.Sorted(maps.Keys(t.flows))
	flows = append(flows, unknownFlow)
	flow := flows[m.random.IntN(len(flows))]
	refusals := []error{
		refusal,
		when(len(t.flows) == 0, model.ErrNoBearer),
		when(flow == unknownFlow, model.ErrUnknownFlow),
	}
	return model.ID{TMGI: tmgi, Flow: flow}, t, refusals
}

func (m *oracle) modify(owner model.Owner) {
	id, t, refusals := m.pickBearer(owner)
	sais, badArea := m.pickArea(t, id.Flow)
	_, err := m.Modify(m.Context(), owner, Modification{ID: id, Area: area.Area{SAIs: sais}})
	if m.checkOutcome("modify", err, append(refusals, badArea)...) {
		t.flows[id.Flow] = sais
	}
}

func (m *oracle) deactivate(owner model.Owner) {
	id, t, refusals := m.pickBearer(owner)
	if m.checkOutcome("deactivate", m.Deactivate(m.Context(), owner, id), refusals...) {
		delete(t.flows, id.Flow)
	}
}
