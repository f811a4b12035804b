package core

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

var silent = standin.Options{Silent: true}

func TestABearersLife(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.agrees(1)
		check.OK(r, r.move(b, 2, 8))
		check.Must(r.Modify(r.Context(), as, bearer.Modification{ID: b.ID, QoS: model.QoS{ARP: model.ARP{Level: 2}}}))
		s := r.only()
		check.Equal(r, "the session", fmt.Sprint(s.Area.Places(), s.QoS()), "[000002 000008] {65 64000 bps 128000 bps {2 NOT_PREEMPT PREEMPTABLE}}")
		check.OK(r, r.Deactivate(r.Context(), as, b.ID))
		r.agrees(0)
		r.up(b.TMGI, 1)
		r.releaseAll()
		r.empties()
	})
}

const plmnJSON = `"plmnId":{"mcc":"001","mnc":"01"}`

func TestTheWordsOfABroadcast(t *testing.T) {
	r := newRig(t, byTMGI, silent)
	r.options.Endpoint.Off, r.target().DNN, r.target().Slice = true, "mcptt", &Slice{SST: 1, SD: "00000A"}
	start := time.Now().Add(time.Minute).Truncate(time.Second)
	_, _, err := r.start().Activate(t.Context(), as, bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{10, 9, 1}}, Start: start})
	check.OK(t, err)
	check.Equal(t, "the request", r.sent("POST"), []string{strings.NewReplacer("$", plmnJSON, "\n\t\t", "").Replace(
		`POST /nmbsmf-mbssession/v1/mbs-sessions {"mbsSession":{"mbsSessionId":{"tmgi":{"mbsServiceId":"000A00",$}},"serviceType":"BROADCAST","ingressTunAddrReq":true,
		"mbsServiceArea":{"taiList":[{$,"tac":"000001"},{$,"tac":"000009"}],
		"ncgiList":[{"tai":{$,"tac":"00000A"},"cellList":[{$,"nrCellId":"00000000B"},{$,"nrCellId":"FFFFFFFFF"}]}]},"mbsFsaIdList":["000F09"],
		"mbsServInfo":{"mbsMediaComps":{"1":{"mbsMedCompNum":1,"mbsQoSReq":{"5qi":65,"guarBitRate":"64000 bps","maxBitRate":"128000 bps",
		"reqMbsArp":{"priorityLevel":5,"preemptCap":"MAY_PREEMPT","preemptVuln":"NOT_PREEMPTABLE"}}}}},
		"startTime":"` + start.UTC().Format(time.RFC3339) + `","dnn":"mcptt","snssai":{"sst":1,"sd":"00000A"}}}`)})
}

func TestMulticastDeliveryNamesTheChannel(t *testing.T) {
	for _, c := range []struct {
		ipv6 bool
		want string
	}{{false, "{10.0.241.16 232.0.10.0}"}, {true, "{fd6d:6273::f110 ff3e::8000:a00}"}} {
		t.Run(c.want, func(t *testing.T) {
			r := newRig(t, byTMGI, silent)
			exit := model.Exit{Interface: "n6", Mapped: true}
			r.target().Exit, r.target().IPv6, r.target().Multicast = exit, c.ipv6, true
			b := r.start().up(none, 8)
			s := r.only()
			check.Equal(t, "the session", fmt.Sprint(s.SSM, " ", s.Service, " ", s.Activity, s.AnyUE, s.WantTunnel), c.want+" MULTICAST ACTIVEtrue false")
			check.Equal(t, "the exits", r.exits(b), []model.Exit{exit})
		})
	}
}

func TestQoS(t *testing.T) {
	var target Target
	target.settings.Store(&settings{TargetOptions: TargetOptions{FiveQIs: map[uint8]uint8{128: 65, 2: 9}}})
	for want, q := range map[qosJSON]model.QoS{
		{FiveQI: 65, Guaranteed: "1 bps"}:                            {QCI: 128, Guaranteed: 1},
		{FiveQI: 9, Maximum: "2 bps"}:                                {QCI: 2, Guaranteed: 1, Maximum: 2},
		{FiveQI: 69, ARP: arpJSON{15, "NOT_PREEMPT", "PREEMPTABLE"}}: {QCI: 69, Guaranteed: 1, ARP: model.ARP{Level: 15}},
	} {
		check.Equal(t, "the QoS", target.qos(q), want)
	}
}

// reasonOf returns the reason that an AS would be given, or nil for a system error.
func reasonOf(err error) error {
	for _, reason := range []error{
		model.ErrNotAuthorized, model.ErrResources, model.ErrUnknownTMGI, model.ErrNoBearer, model.ErrUnknownFlow,
		model.ErrOverlap, model.ErrQoS, model.ErrUnknownArea, model.ErrAreaNotAuthorized,
	} {
		if errors.Is(err, reason) {
			return reason
		}
	}
	return nil
}

func (r *rig) refused(what string, err, want error) {
	r.Helper()
	if err == nil || !errors.Is(reasonOf(err), want) {
		r.Fatalf("%s: got %v, want an error with the reason %v", what, err, want)
	}
}

func TestCauses(t *testing.T) {
	r := newRig(t, byTMGI, silent).start()
	b := r.up(none, 1)
	for _, c := range []struct {
		status int
		cause  string
		want   error
	}{
		{404, "UNKNOWN_TMGI", model.ErrUnknownTMGI},
		{403, "MBS_SESSION_ALREADY_CREATED", nil},
		{403, "OVERLAPPING_MBS_SERVICE_AREA", model.ErrOverlap},
		{403, "MBS_SERVICE_INFO_NOT_AUTHORIZED", model.ErrQoS},
		{403, "MBS_POLICY_CONTEXT_DENIED", model.ErrNotAuthorized},
		{403, "MBS_SERVICE_AREA_NOT_SUPPORTED", model.ErrAreaNotAuthorized},
		{403, "MODIFICATION_NOT_ALLOWED", nil},
		{403, "", nil},
		{501, "", nil},
		{400, "INVALID_MBS_SERVICE_INFO", model.ErrQoS},
		{400, "FILTER_RESTRICTIONS_NOT_RESPECTED", nil},
		{400, "ERROR_INPUT_PARAMETERS", nil},
		{500, "INSUFFICIENT_RESOURCES", model.ErrResources},
		{500, "SYSTEM_FAILURE", nil},
		{401, "", nil},
	} {
		fault := standin.Fault{Status: c.status, Cause: c.cause}
		r.failing(1, "create", fault)
		_, err := r.try(none, 1)
		r.refused("create with "+c.cause, err, c.want)
		check.Contains(t, err.Error(), "target core", fmt.Sprint(c.status), c.cause)
		if c.status != http.StatusNotFound {
			r.failing(1, "update", fault)
			r.refused("update with "+c.cause, r.move(b, 2), c.want)
			check.Equal(t, "the area", r.only().Area.Places(), []string{"000001"})
		}
		r.agrees(1)
	}
	// Had a refusal changed our record, this would be taken for no change.
	check.OK(t, r.move(b, 2))
	check.Equal(t, "the area", r.only().Area.Places(), []string{"000002"})
	check.Equal(t, "PATCHes", r.Calls()["update"], 15)
	r.told()
}

func TestAnUpdateOfASessionThatIsGoneEndsTheBearer(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.Drop(r.only().Ref)
		r.refused("update", r.move(b, 2), model.ErrNoBearer)
		r.told("terminated target")
		// No other 404 says that it is gone.
		b = r.up(b.TMGI, 1)
		for cause, want := range map[string]error{"": nil, "RESOURCE_URI_STRUCTURE_NOT_FOUND": nil, "UNKNOWN_MBS_SERVICE_AREA": model.ErrUnknownFlow} {
			r.failing(1, "update", standin.Fault{Status: 404, Cause: cause})
			r.refused("update", r.move(b, 2), want)
			r.agrees(1)
		}
		r.told()
		r.releaseAll()
		r.empties()
	})
}

func TestOnlyWhatDiffersIsPatched(t *testing.T) {
	r := newRig(t, issuing, silent).start()
	b := r.up(none, 1, 2)
	for _, sais := range [][]uint16{{2, 1}, {8}, {8, 1}, {9}, {1}} {
		check.OK(t, r.move(b, sais...))
	}
	var steps []string
	for _, line := range r.sent("PATCH") {
		steps = append(steps, fmt.Sprint(strings.Count(line, `"op"`), strings.Contains(line, `"add"`), strings.Contains(line, `"remove"`)))
	}
	check.Equal(t, "steps, with add and remove", steps, []string{"2 true false", "1 false false", "2 false false", "2 false true"})
}

func TestAPatchWhoseAnswerIsLostIsUndone(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.failing(1, "update", standin.Fault{Lose: true})
		r.refused("update", r.move(b, 2), nil)
		r.agrees(1)
		check.Equal(r, "the area", r.only().Area.Places(), []string{"000001"})
	}, issuing, byTMGI)
}

func TestSeveralFlows(t *testing.T) {
	inEach(t, standin.Options{Silent: true, Quirks: standin.Quirks{NoInlineSubscription: true}}, func(r *rig, _ style) {
		first := r.start().up(none, 1)
		_, err := r.try(first.TMGI, 2)
		r.refused("a second flow", err, model.ErrOverlap)
		check.Contains(r, err.Error(), "location_dependent: true")
		r.releaseAll()

		r.target().LocationDependent = true
		first = r.start().up(none, 1)
		r.up(first.TMGI, 2)
		sessions := r.Sessions()
		check.Equal(r, "one TMGI", sessions[0].TMGI, sessions[1].TMGI)
		check.Equal(r, "a subscription each", sessions[0].Subscription.URI != sessions[1].Subscription.URI && sessions[1].Subscription.URI != "", true)
		check.OK(r, r.Deactivate(r.Context(), as, first.ID))
		r.agrees(1)
		r.releaseAll()
		r.empties()
		check.Equal(r, "subscriptions ended", r.Calls()["unsubscribe"], 3)
	})
}

func TestSeveralCores(t *testing.T) {
	r := newRig(t, issuing, silent)
	r.target().SAIs = []uint16{1, 2}
	south := r.addCore("south", bySSMNEF, silent, 2, 3, 4)
	places := func() (all []string) {
		for _, core := range []*standin.Core{r.Core, south} {
			text := "-"
			for _, s := range core.Sessions() {
				text = fmt.Sprint(s.Ref, s.Area.Places())
			}
			all = append(all, text)
		}
		return all
	}
	b := r.start().up(none, 1)
	check.Equal(t, "at first", places(), []string{"1 [000001]", "-"})
	check.OK(t, r.move(b, 1, 3))
	check.Equal(t, "with a leg more", places(), []string{"1 [000001]", "1 [000003]"})
	check.Equal(t, "PATCHes in the north", r.Calls()["update"], 0)
	check.OK(t, r.move(b, 2, 4))
	check.Equal(t, "with both changed", places(), []string{"1 [000002]", "1 [000002 000004]"})

	// If one refuses, the other is taken back.
	r.failing(1, "update", standin.Fault{Status: 403})
	r.refused("update", r.move(b, 1, 3), nil)
	check.Eventually(t, "the south is as it was", func() bool { return places()[1] == "1 [000002 000004]" })
	check.OK(t, r.move(b, 4))
	check.Eventually(t, "there is a leg less", func() bool { return slices.Equal(places(), []string{"-", "1 [000004]"}) })

	// A bearer is up when one leg is, and the other follows.
	south.SetDown(true)
	other := r.up(none, 2)
	check.Equal(t, "legs", len(r.exits(other)), 1)
	south.SetDown(false)
	check.Eventually(t, "both legs are up", func() bool { return len(r.exits(other)) == 2 })
	south.SetDown(true)
	check.OK(t, r.move(other, 1, 2))
	_, err := r.try(none, 5)
	r.refused("an area without a core", err, model.ErrUnknownArea)
}

func TestAnswersThatAreNotWhatWasAskedFor(t *testing.T) {
	r := newRig(t, issuing, silent).start()
	tunnel := func(text string) string { return `{"mbsSession":{"ingressTunAddr":[` + text + `]}}` }
	for body, want := range map[string]string{
		`{"mbsSession":{}}`:                                   "no usable ingress tunnel",
		tunnel(`{"ipv4Addr":"0.0.0.0","portNumber":1}`):       "no usable ingress tunnel",
		tunnel(`{"ipv4Addr":"232.0.0.1","portNumber":1}`):     "no usable ingress tunnel",
		tunnel(`{"ipv4Addr":"192.0.2.1","portNumber":0}`):     "no usable ingress tunnel",
		tunnel(`{"ipv4Addr":"192.0.2.1","portNumber":65536}`): "no usable ingress tunnel",
		tunnel(`{"ipv4Addr":"upf.example","portNumber":1}`):   "no usable ingress tunnel",
		`<html>`:                     "unreadable answer",
		strings.Repeat(" ", 4<<20+1): "limit of 4 MiB",
		`{"mbsSession":{"tmgi":{"mbsServiceId":"ABCDEF",` + plmnJSON + `}}}`: "TMGI ABCDEF-001-01 instead",
	} {
		r.failing(1, "create", standin.Fault{Body: body})
		_, err := r.try(none, 1)
		r.refused(want, err, nil)
		check.Contains(t, err.Error(), want)
		check.Equal(t, "sessions at the answer", len(r.Sessions()), 0)
		r.empties()
	}
	for i, location := range []string{"", "/nmbsmf-tmgi/v1/tmgi", "/mbs-sessions/..", "/mbs-sessions/", "ftp://core/mbs-sessions/1"} {
		r.failing(1, "create", standin.Fault{Status: 201, Header: http.Header{"Location": {location}}})
		_, err := r.try(none, 1)
		check.Contains(t, fmt.Sprint(err), "without the Location")
		check.Equal(t, "orphans", r.orphans(), i+1)
	}
	check.Equal(t, "DELETEs", r.Calls()["delete"], 9)
}

func TestMaxSessions(t *testing.T) {
	r := newRig(t, issuing, silent)
	r.target().MaxSessions = 1
	b := r.start().up(none, 1)
	_, err := r.try(none, 1)
	r.refused("a second session", err, model.ErrResources)
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	r.agrees(0)
	r.up(none, 1)
}

func TestDirect(t *testing.T) {
	r := newRig(t, issuing, silent)
	r.direct = true
	r.addCore("south", byTMGI, silent, 2)
	b := r.start().up(none, 1)
	check.Equal(t, "the address", b.Ingress, r.only().Ingress)
	check.Equal(t, "the user plane", r.exits(b), nil)
	r.refused("a second leg", r.move(b, 2), model.ErrAreaNotAuthorized)
	check.OK(t, r.move(b, 3))
	// The AS cannot be given another address.
	check.OK(t, r.MoveTunnel(t.Context(), r.only().Ref))
	r.told("terminated user_plane")
	check.Equal(t, "legs of a bearer for two cores", len(r.exits(r.up(none, 2))), 2)
}
