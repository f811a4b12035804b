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

// modelTMGI is a TMGI as its owner knows it.
type modelTMGI struct {
	owner   model.Owner
	expires time.Time
	// flows holds the SAIs of each flow, and everUsed each flow identifier that has been given out.
	flows    map[uint16][]uint16
	everUsed map[uint16]bool
}

const (
	// modelTMGIs and modelBearers are each owner's quotas.
	modelTMGIs   = 5
	modelBearers = 6
	// modelRange is the number of local TMGIs.
	modelRange = 12
	// notAllowedQCI is in no owner's policy.
	notAllowedQCI = 9
)

var modelOwners = []model.Owner{as1, as2, "as3"}

func modelSettings(s *Settings) {
	s.Local.ServiceIDs = [2]uint32{0x100, 0x100 + modelRange - 1}
	for _, owner := range modelOwners {
		s.Policies[owner] = admission.Policy{
			MaxTMGIs:   modelTMGIs,
			MaxBearers: modelBearers,
			QCIs:       []uint8{voiceQCI},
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
				o := &oracle{rig: r, random: random, held: map[tmgimap.TMGI]*modelTMGI{}, seen: seen}
				o.runRandomOperations(seed)
			})
		})
	}
	outcomes := []error{
		nil, errInjected, model.ErrNotAuthorized, model.ErrQuota, model.ErrResources, model.ErrUnknownTMGI,
		model.ErrNoBearer, model.ErrUnknownFlow, model.ErrOverlap, model.ErrQoS, model.ErrUnknownArea,
		model.ErrAreaNotAuthorized,
	}
	for _, outcome := range outcomes {
		if seen[outcome] == 0 {
			t.Errorf("no operation ended with %v", outcome)
		}
	}
}

// runRandomOperations makes random operations. With an odd seed, any call to the outside may fail.
func (o *oracle) runRandomOperations(seed uint64) {
	pick := randomPicker(seed, 2)
	faults := func(call string) error {
		mayFail := seed%2 == 1 && call != "has"
		return errorIf(mayFail && pick(8) == 0, errInjected)
	}
	// An operation is listed several times to be chosen more often.
	operations := []func(model.Owner){
		o.allocate, o.refresh, o.release, o.activate, o.activate, o.activate, o.modify, o.modify, o.deactivate,
	}
	for step := range 600 {
		o.world.inject(faults)
		owner := modelOwners[o.random.IntN(len(modelOwners))]
		operation := operations[o.random.IntN(len(operations))]
		operation(owner)
		synctest.Wait()
		if step%20 == 19 {
			o.pauseAndCompare()
		}
	}
}

// pauseAndCompare lets time pass without faults, perhaps after a crash, and compares everything.
func (o *oracle) pauseAndCompare() {
	o.world.inject(nil)
	if o.random.IntN(3) == 0 && !o.unsaved {
		o.restart()
	}
	o.unsaved = false
	o.advance(time.Minute + time.Duration(o.random.IntN(10))*time.Minute)

	var bearers int
	want := map[model.Owner][]string{}
	for tmgi, held := range o.held {
		if held.expires.After(time.Now()) {
			for flow, sais := range held.flows {
				stored := o.stored(model.ID{TMGI: tmgi, Flow: flow})
				check.Equal(o, "the stored area", stored.Area.SAIs, sais)
			}
			bearers += len(held.flows)
			continue
		}
		for flow := range held.flows {
			notice := fmt.Sprintf("%06X/%d terminated expiry", tmgi.ServiceID(), flow)
			want[held.owner] = append(want[held.owner], notice)
		}
		want[held.owner] = append(want[held.owner], fmt.Sprintf("%06X/0 expired ", tmgi.ServiceID()))
		delete(o.held, tmgi)
	}
	o.checkConsistent(len(o.held), bearers)

	for _, owner := range modelOwners {
		got := o.takeNotices(owner)
		slices.Sort(got)
		slices.Sort(want[owner])
		check.Equal(o, "notices", got, want[owner])
	}
}

// checkOutcome compares an outcome with the first of the refusals that apply, and reports
// whether the operation took effect.
func (o *oracle) checkOutcome(what string, got error, refusals ...error) bool {
	o.Helper()
	var want error
	i := slices.IndexFunc(refusals, func(err error) bool { return err != nil })
	if i >= 0 {
		want = refusals[i]
	}
	// A TMGI that is still being cleaned up after a fault is not free yet.
	cleaning := errors.Is(got, model.ErrResources) && o.Counts().TMGIs > len(o.held)
	failedByInjection := want == nil && errors.Is(got, errInjected)
	if failedByInjection || cleaning {
		o.seen[errInjected]++
		return false
	}
	check.Is(o, what, got, want)
	o.seen[want]++
	return got == nil
}

// pickTMGI returns a TMGI, more often than not one of owner's.
func (o *oracle) pickTMGI(owner model.Owner) (tmgi tmgimap.TMGI, held *modelTMGI, refusal error) {
	for range 4 {
		tmgi = check.Must(tmgimap.New(0x100+o.random.Uint32N(modelRange), plmn))
		held = o.held[tmgi]
		if held != nil && held.owner == owner {
			return tmgi, held, nil
		}
	}
	if held == nil {
		return tmgi, &modelTMGI{}, model.ErrUnknownTMGI
	}
	return tmgi, held, model.ErrNotAuthorized
}

func (o *oracle) count(owner model.Owner) (tmgis, bearers int) {
	for _, held := range o.held {
		if held.owner == owner {
			tmgis++
			bearers += len(held.flows)
		}
	}
	return tmgis, bearers
}

func (o *oracle) allocationRefusal(owner model.Owner) error {
	tmgis, _ := o.count(owner)
	if tmgis == modelTMGIs {
		return model.ErrQuota
	}
	return errorIf(len(o.held) == modelRange, model.ErrResources)
}

func (o *oracle) grant(owner model.Owner, tmgi tmgimap.TMGI) *modelTMGI {
	if o.held[tmgi] != nil {
		o.Fatalf("%s was handed out twice", tmgi)
	}
	o.held[tmgi] = &modelTMGI{
		owner:    owner,
		expires:  time.Now().Add(time.Hour),
		flows:    map[uint16][]uint16{},
		everUsed: map[uint16]bool{},
	}
	return o.held[tmgi]
}

func (o *oracle) allocate(owner model.Owner) {
	leases, err := o.Allocate(o.Context(), owner, 1)
	if o.checkOutcome("allocate", err, o.allocationRefusal(owner)) {
		o.grant(owner, leases[0].TMGI)
	}
}

func (o *oracle) refresh(owner model.Owner) {
	tmgi, held, refusal := o.pickTMGI(owner)
	outcomes := o.Refresh(o.Context(), owner, []tmgimap.TMGI{tmgi})
	stored := o.checkOutcome("refresh", outcomes[0].Err, refusal)
	if refusal == nil { // It counts even if it could not be stored.
		o.unsaved = o.unsaved || !stored
		held.expires = time.Now().Add(time.Hour)
	}
}

func (o *oracle) release(owner model.Owner) {
	tmgi, _, refusal := o.pickTMGI(owner)
	outcomes := o.Release(o.Context(), owner, []tmgimap.TMGI{tmgi})
	if o.checkOutcome("release", outcomes[0].Err, refusal) {
		delete(o.held, tmgi)
	}
}

// pickArea picks an area. SAI 7 is not the owners', and no target serves 8.
func (o *oracle) pickArea(held *modelTMGI, except uint16) (sais []uint16, refusal error) {
	shuffled := o.random.Perm(8)
	count := 1 + o.random.IntN(2)
	for _, i := range shuffled[:count] {
		sais = append(sais, uint16(i+1))
	}
	switch {
	case slices.Contains(sais, 7):
		return sais, model.ErrAreaNotAuthorized
	case slices.Equal(sais, []uint16{8}):
		return sais, model.ErrUnknownArea
	}
	for flow, theirs := range held.flows {
		overlaps := slices.ContainsFunc(sais, func(sai uint16) bool { return slices.Contains(theirs, sai) })
		if flow != except && overlaps {
			return sais, model.ErrOverlap
		}
	}
	return sais, nil
}

func (o *oracle) activate(owner model.Owner) {
	tmgi, held, refusal := o.pickTMGI(owner)
	if o.random.IntN(5) == 0 {
		tmgi = noTMGI
		held = &modelTMGI{}
		refusal = o.allocationRefusal(owner)
	}
	qos := voice
	if o.random.IntN(20) == 0 {
		qos.QCI = notAllowedQCI
	}
	sais, badArea := o.pickArea(held, 0)
	_, bearers := o.count(owner)
	b, _, err := o.Activate(o.Context(), owner, Activation{TMGI: tmgi, QoS: qos, Area: area.Area{SAIs: sais}})
	badQoS := errorIf(qos != voice, model.ErrQoS)
	overQuota := errorIf(bearers == modelBearers, model.ErrQuota)
	if !o.checkOutcome("activate", err, refusal, badQoS, badArea, overQuota) {
		return
	}
	if tmgi == noTMGI {
		held = o.grant(owner, b.TMGI)
	}
	if held.everUsed[b.Flow] {
		o.Fatalf("flow %d was given twice", b.Flow)
	}
	held.flows[b.Flow] = sais
	held.everUsed[b.Flow] = true
}

func (o *oracle) pickBearer(owner model.Owner) (model.ID, *modelTMGI, []error) {
	tmgi, held, refusal := o.pickTMGI(owner)
	const unknownFlow = 999
	flows := slices.Sorted(maps.Keys(held.flows))
	flows = append(flows, unknownFlow)
	flow := flows[o.random.IntN(len(flows))]
	refusals := []error{
		refusal,
		errorIf(len(held.flows) == 0, model.ErrNoBearer),
		errorIf(flow == unknownFlow, model.ErrUnknownFlow),
	}
	return model.ID{TMGI: tmgi, Flow: flow}, held, refusals
}

func (o *oracle) modify(owner model.Owner) {
	id, held, refusals := o.pickBearer(owner)
	sais, badArea := o.pickArea(held, id.Flow)
	_, err := o.Modify(o.Context(), owner, Modification{ID: id, Area: area.Area{SAIs: sais}})
	if o.checkOutcome("modify", err, append(refusals, badArea)...) {
		held.flows[id.Flow] = sais
	}
}

func (o *oracle) deactivate(owner model.Owner) {
	id, held, refusals := o.pickBearer(owner)
	err := o.Deactivate(o.Context(), owner, id)
	if o.checkOutcome("deactivate", err, refusals...) {
		delete(held.flows, id.Flow)
	}
}
