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

// silent is a core that does not report the start of a broadcast, so the AS gets no notice of it.
var silent = standin.Options{Silent: true}

func silentWith(quirks standin.Quirks) standin.Options {
	return standin.Options{Silent: true, Quirks: quirks}
}

func TestABearersLifecycle(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.waitForBearers(1)

		check.OK(r, r.setArea(b, 2, 8))
		urgent := model.QoS{ARP: model.ARP{Level: 2}}
		check.Must(r.Modify(r.Context(), as, bearer.Modification{ID: b.ID, QoS: urgent}))
		s := r.onlySession()
		check.Equal(r, "the area", s.Area.Places(), []string{"000002", "000008"})
		check.Equal(r, "the QoS", fmt.Sprint(s.QoS()), "{65 64000 bps 128000 bps {2 NOT_PREEMPT PREEMPTABLE}}")

		check.OK(r, r.Deactivate(r.Context(), as, b.ID))
		r.waitForBearers(0)

		r.activate(b.TMGI, 1)
		r.releaseAll()
		r.waitUntilEmpty()
	})
}

const plmnJSON = `"plmnId":{"mcc":"001","mnc":"01"}`

func TestTheCreateOfABroadcast(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		r.options.Endpoint.Off = true
		r.target().DNN = "mcptt"
		r.target().Slice = &Slice{SST: 1, SD: "00000A"}
		start := time.Now().Add(time.Minute).Truncate(time.Second)
		activation := bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{10, 9, 1}}, Start: start}

		_, _, err := r.start().Activate(t.Context(), as, activation)
		check.OK(t, err)

		const want = `POST /nmbsmf-mbssession/v1/mbs-sessions {"mbsSession":{
		"mbsSessionId":{"tmgi":{"mbsServiceId":"000A00",$PLMN}},"serviceType":"BROADCAST","ingressTunAddrReq":true,
		"locationDependent":true,"mbsServiceArea":{"taiList":[{$PLMN,"tac":"000001"},{$PLMN,"tac":"000009"}],
		"ncgiList":[{"tai":{$PLMN,"tac":"00000A"},
		"cellList":[{$PLMN,"nrCellId":"00000000B"},{$PLMN,"nrCellId":"FFFFFFFFF"}]}]},"mbsFsaIdList":["000F09"],
		"mbsServInfo":{"mbsMediaComps":{"1":{"mbsMedCompNum":1,
		"mbsQoSReq":{"5qi":65,"guarBitRate":"64000 bps","maxBitRate":"128000 bps",
		"reqMbsArp":{"priorityLevel":5,"preemptCap":"MAY_PREEMPT","preemptVuln":"NOT_PREEMPTABLE"}}}}},
		"startTime":"$START","dnn":"mcptt","snssai":{"sst":1,"sd":"00000A"}}}`
		expand := strings.NewReplacer("$PLMN", plmnJSON, "$START", start.UTC().Format(time.RFC3339), "\n\t\t", "")
		check.Equal(t, "the request", r.sent("POST"), []string{expand.Replace(want)})
	})
}

func TestMulticastDeliveryNamesTheChannel(t *testing.T) {
	cases := []struct {
		ipv6 bool
		want string
	}{
		{ipv6: false, want: "{10.0.241.16 232.0.10.0}"},
		{ipv6: true, want: "{fd6d:6273::f110 ff3e::8000:a00}"},
	}

	for _, c := range cases {
		t.Run(c.want, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) {
				r := newRig(t, byTMGI, silent)
				exit := model.Exit{Interface: "n6", Mapped: true}
				r.target().Exit = exit
				r.target().IPv6 = c.ipv6
				r.target().Multicast = true

				b := r.start().activate(newTMGI, 8)

				s := r.onlySession()
				check.Equal(t, "the channel", fmt.Sprint(s.SSM), c.want)
				check.Equal(t, "the service", s.Service, "MULTICAST")
				check.Equal(t, "its activity", s.Activity, "ACTIVE")
				check.Equal(t, "any UE may join", s.AnyUE, true)
				check.Equal(t, "a tunnel is asked for", s.WantTunnel, false)
				check.Equal(t, "the exits", r.exits(b), []model.Exit{exit})
			})
		})
	}
}

func TestQoS(t *testing.T) {
	fiveQIs := map[uint8]uint8{128: 65, 2: 9}
	lowest := arpJSON{Level: 15, Capability: "NOT_PREEMPT", Vulnerability: "PREEMPTABLE"}
	cases := map[qosJSON]model.QoS{
		{FiveQI: 65, Guaranteed: "1 bps"}: {QCI: 128, Guaranteed: 1},
		{FiveQI: 9, Maximum: "2 bps"}:     {QCI: 2, Guaranteed: 1, Maximum: 2},
		{FiveQI: 69, ARP: lowest}:         {QCI: 69, Guaranteed: 1, ARP: model.ARP{Level: 15}},
	}

	for want, qos := range cases {
		check.Equal(t, "the QoS", qosToJSON(qos, fiveQIs), want)
	}
}

// reasonOf returns the reason that an AS would be given, or nil for a system error.
func reasonOf(err error) error {
	known := []error{
		model.ErrNotAuthorized, model.ErrResources, model.ErrUnknownTMGI, model.ErrNoBearer, model.ErrUnknownFlow,
		model.ErrOverlap, model.ErrQoS, model.ErrUnknownArea, model.ErrAreaNotAuthorized,
	}

	for _, reason := range known {
		if errors.Is(err, reason) {
			return reason
		}
	}
	return nil
}

func (r *rig) expectRefusal(what string, err, want error) {
	r.Helper()
	if err == nil || !errors.Is(reasonOf(err), want) {
		r.Fatalf("%s: got %v, want an error with the reason %v", what, err, want)
	}
}

func TestCauses(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent).start()
		b := r.activate(newTMGI, 1)
		cases := []struct {
			status int
			cause  string
			want   error
		}{
			{http.StatusNotFound, "UNKNOWN_TMGI", model.ErrUnknownTMGI},
			{http.StatusForbidden, "MBS_SESSION_ALREADY_CREATED", nil},
			{http.StatusForbidden, "OVERLAPPING_MBS_SERVICE_AREA", model.ErrOverlap},
			{http.StatusForbidden, "MBS_SERVICE_INFO_NOT_AUTHORIZED", model.ErrQoS},
			{http.StatusForbidden, "MBS_POLICY_CONTEXT_DENIED", model.ErrNotAuthorized},
			{http.StatusForbidden, "MBS_SERVICE_AREA_NOT_SUPPORTED", model.ErrAreaNotAuthorized},
			{http.StatusForbidden, "MODIFICATION_NOT_ALLOWED", nil},
			{http.StatusForbidden, "", nil},
			{http.StatusNotImplemented, "", nil},
			{http.StatusBadRequest, "INVALID_MBS_SERVICE_INFO", model.ErrQoS},
			{http.StatusBadRequest, "FILTER_RESTRICTIONS_NOT_RESPECTED", nil},
			{http.StatusBadRequest, "ERROR_INPUT_PARAMETERS", nil},
			{http.StatusInternalServerError, "INSUFFICIENT_RESOURCES", model.ErrResources},
			{http.StatusInternalServerError, "SYSTEM_FAILURE", nil},
			{http.StatusUnauthorized, "", nil},
		}

		for _, c := range cases {
			fault := standin.Fault{Status: c.status, Cause: c.cause}
			r.injectFault(everyRequest, "create", fault)
			_, err := r.tryActivate(newTMGI, 1)
			r.expectRefusal("create with "+c.cause, err, c.want)
			check.Contains(t, err.Error(), "target core", fmt.Sprint(c.status), c.cause)

			if c.status != http.StatusNotFound {
				r.injectFault(1, "update", fault)
				r.expectRefusal("update with "+c.cause, r.setArea(b, 2), c.want)
				check.Equal(t, "the area", r.onlySession().Area.Places(), []string{"000001"})
			}
			r.waitForBearers(1)
		}

		// Had a refusal changed our record, this would be taken for no change.
		check.OK(t, r.setArea(b, 2))
		check.Equal(t, "the area", r.onlySession().Area.Places(), []string{"000002"})
		check.Equal(t, "PATCHes", r.Calls()["update"], 15)
		r.expectNotices()
	})
}

func TestAnUpdateOfASessionThatIsGoneEndsTheBearer(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)

		r.Drop(r.onlySession().Ref)
		r.expectRefusal("update", r.setArea(b, 2), model.ErrNoBearer)
		r.expectNotices("terminated target")

		// No other 404 says that it is gone.
		b = r.activate(b.TMGI, 1)
		wantByCause := map[string]error{
			"":                                 nil,
			"RESOURCE_URI_STRUCTURE_NOT_FOUND": nil,
			"UNKNOWN_MBS_SERVICE_AREA":         model.ErrUnknownFlow,
		}

		for cause, want := range wantByCause {
			r.injectFault(1, "update", standin.Fault{Status: http.StatusNotFound, Cause: cause})
			r.expectRefusal("update", r.setArea(b, 2), want)
			r.waitForBearers(1)
		}

		r.expectNotices()
		r.releaseAll()
		r.waitUntilEmpty()
	})
}

func TestOnlyWhatDiffersIsPatched(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent).start()
		b := r.activate(newTMGI, 1, 2)

		for _, sais := range [][]uint16{{2, 1}, {8}, {8, 1}, {9}, {1}} {
			check.OK(t, r.setArea(b, sais...))
		}

		type summary struct {
			operations    int
			adds, removes bool
		}
		var patches []summary
		for _, line := range r.sent("PATCH") {
			patches = append(patches, summary{
				operations: strings.Count(line, `"op"`),
				adds:       strings.Contains(line, `"add"`),
				removes:    strings.Contains(line, `"remove"`),
			})
		}
		want := []summary{{operations: 2, adds: true}, {operations: 1}, {operations: 2}, {operations: 2, removes: true}}
		check.Equal(t, "the PATCHes", patches, want)
	})
}

func TestAPatchWhoseAnswerIsLostIsUndone(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.injectFault(1, "update", standin.Fault{Lose: true})

		r.expectRefusal("update", r.setArea(b, 2), nil)

		r.waitForBearers(1)
		check.Equal(r, "the area", r.onlySession().Area.Places(), []string{"000001"})
	}, issuing, byTMGI)
}

func TestSeveralFlows(t *testing.T) {
	inEachMode(t, silentWith(standin.Quirks{NoInlineSubscription: true}), func(r *rig, _ mode) {
		r.target().LocationDependent = false
		first := r.start().activate(newTMGI, 1)
		_, err := r.tryActivate(first.TMGI, 2)
		r.expectRefusal("a second flow", err, model.ErrOverlap)
		check.Contains(r, err.Error(), "location_dependent: true")
		r.releaseAll()

		r.target().LocationDependent = true
		first = r.start().activate(newTMGI, 1)
		r.activate(first.TMGI, 2)
		sessions := r.Sessions()
		check.Equal(r, "one TMGI", sessions[0].TMGI, sessions[1].TMGI)
		firstURI := sessions[0].Subscription.URI
		secondURI := sessions[1].Subscription.URI
		check.Equal(r, "a subscription each", firstURI != secondURI && secondURI != "", true)

		check.OK(r, r.Deactivate(r.Context(), as, first.ID))
		r.waitForBearers(1)
		r.releaseAll()
		r.waitUntilEmpty()
		check.Equal(r, "subscriptions ended", r.Calls()["unsubscribe"], 3)
	})
}

func TestSeveralCores(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		r.target().SAIs = []uint16{1, 2}
		south := r.addCore("south", bySSMNEF, silent, 2, 3, 4)
		// places describes the session in each core by its reference and its TACs, or by "-" if there is none.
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

		b := r.start().activate(newTMGI, 1)
		check.Equal(t, "at first", places(), []string{"1 [000001]", "-"})

		check.OK(t, r.setArea(b, 1, 3))
		check.Equal(t, "with a leg more", places(), []string{"1 [000001]", "1 [000003]"})
		check.Equal(t, "PATCHes in the north", r.Calls()["update"], 0)

		check.OK(t, r.setArea(b, 2, 4))
		check.Equal(t, "with both changed", places(), []string{"1 [000002]", "1 [000002 000004]"})

		// If one refuses, the other is taken back.
		r.injectFault(1, "update", standin.Fault{Status: http.StatusForbidden})
		r.expectRefusal("update", r.setArea(b, 1, 3), nil)
		check.Eventually(t, "the south is as it was", func() bool { return places()[1] == "1 [000002 000004]" })

		check.OK(t, r.setArea(b, 4))
		check.Eventually(t, "there is a leg less", func() bool {
			return slices.Equal(places(), []string{"-", "1 [000004]"})
		})

		// A bearer is up when one leg is, and the other follows.
		south.SetDown(true)
		other := r.activate(newTMGI, 2)
		check.Equal(t, "legs", len(r.exits(other)), 1)

		south.SetDown(false)
		check.Eventually(t, "both legs are up", func() bool { return len(r.exits(other)) == 2 })

		south.SetDown(true)
		check.OK(t, r.setArea(other, 1, 2))

		_, err := r.tryActivate(newTMGI, 5)
		r.expectRefusal("an area without a core", err, model.ErrUnknownArea)
	})
}

func TestAnswersThatAreNotWhatWasAskedFor(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent).start()
		tunnel := func(text string) string { return `{"mbsSession":{"ingressTunAddr":[` + text + `]}}` }
		wantByBody := map[string]string{
			`{"mbsSession":{}}`:                                   "no usable ingress tunnel",
			tunnel(`{"ipv4Addr":"0.0.0.0","portNumber":1}`):       "no usable ingress tunnel",
			tunnel(`{"ipv4Addr":"232.0.0.1","portNumber":1}`):     "no usable ingress tunnel",
			tunnel(`{"ipv4Addr":"192.0.2.1","portNumber":0}`):     "no usable ingress tunnel",
			tunnel(`{"ipv4Addr":"192.0.2.1","portNumber":65536}`): "no usable ingress tunnel",
			tunnel(`{"ipv4Addr":"upf.example","portNumber":1}`):   "no usable ingress tunnel",
			`<html>`:                     "unreadable answer",
			strings.Repeat(" ", 4<<20+1): "limit of 4 MiB",
			`{"mbsSession":{"tmgi":{"mbsServiceId":"ABCDEF",` + plmnJSON + `}}}`: "TMGI ABCDEF-001-01 instead",
		}

		for body, want := range wantByBody {
			r.injectFault(1, "create", standin.Fault{Body: body})
			_, err := r.tryActivate(newTMGI, 1)
			r.expectRefusal(want, err, nil)
			check.Contains(t, err.Error(), want)
			check.Equal(t, "sessions at the answer", len(r.Sessions()), 0)
			r.waitUntilEmpty()
		}

		locations := []string{
			"", "/nmbsmf-tmgi/v1/tmgi", "/mbs-sessions/..", "/mbs-sessions/", "ftp://core/mbs-sessions/1",
		}
		for i, location := range locations {
			created := standin.Fault{Status: http.StatusCreated, Header: http.Header{"Location": {location}}}
			r.injectFault(1, "create", created)
			_, err := r.tryActivate(newTMGI, 1)
			check.Contains(t, fmt.Sprint(err), "without the Location")
			check.Equal(t, "orphans", r.orphans(), i+1)
		}
		check.Equal(t, "DELETEs", r.Calls()["delete"], 9)
	})
}

func TestMaxSessions(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		r.target().MaxSessions = 1
		b := r.start().activate(newTMGI, 1)

		_, err := r.tryActivate(newTMGI, 1)
		r.expectRefusal("a second session", err, model.ErrResources)

		check.OK(t, r.Deactivate(t.Context(), as, b.ID))
		r.waitForBearers(0)
		r.activate(newTMGI, 1)
	})
}

func TestDirect(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		r.direct = true
		r.addCore("south", byTMGI, silent, 2)

		b := r.start().activate(newTMGI, 1)
		check.Equal(t, "the address", b.Ingress, r.onlySession().Ingress)
		check.Equal(t, "the user plane", r.exits(b), nil)

		r.expectRefusal("a second leg", r.setArea(b, 2), model.ErrAreaNotAuthorized)
		check.OK(t, r.setArea(b, 3))

		// The AS cannot be given another address.
		check.OK(t, r.MoveTunnel(t.Context(), r.onlySession().Ref))
		r.expectNotices("terminated user_plane")

		inBothCores := r.activate(newTMGI, 2)
		check.Equal(t, "legs of a bearer for two cores", len(r.exits(inBothCores)), 2)
	})
}
