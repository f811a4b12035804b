package core

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

const instanceID = "00000000-0000-4000-8000-000000000001"

var behindSCP = standin.Options{Silent: true, BehindSCP: true}

// useSCP puts an SCP before the rig's core.
func (r *rig) useSCP() *standin.SCP {
	client := &r.target().Client
	scp := standin.NewSCP(r.listen(), standin.SCPOptions{
		Dial:      r.options.Dial,
		Instances: map[string]string{instanceID: client.URL.String()},
		Observe:   r.validateHeaders,
	})
	r.Cleanup(func() {
		r.stop()
		check.OK(r, scp.Close())
	})
	client.SCP = check.Must(url.Parse(scp.URL))
	return scp
}

func (r *rig) validateHeaders(request *http.Request) {
	if !r.validates {
		return
	}
	if err := openAPI.CheckHeaders(request.Header); err != nil {
		r.Error(err)
	}
}

func (r *rig) runLifecycle() {
	b := r.start().activate(newTMGI, 1)
	check.OK(r, r.setArea(b, 2))
	check.Equal(r, "the area", r.onlySession().Area.Places(), []string{"000002"})
	check.OK(r, r.MoveTunnel(r.Context(), r.onlySession().Ref))
	r.waitForBearers(1)
	r.releaseAll()
	r.waitUntilEmpty()
	check.Equal(r, "orphans", r.orphans(), 0)
}

func TestALifecycleThroughAnSCP(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		r.useSCP()
		r.runLifecycle()
	})
}

func TestTheNRFThroughAnSCP(t *testing.T) {
	options := behindSCP
	options.Tokens = true
	options.NRFTokens = true
	inEachMode(t, options, func(r *rig, _ mode) {
		r.useSCP()
		client := &r.target().Client
		r.options.NRF = sbi.NRFOptions{URL: client.URL, SCP: client.SCP, PLMN: plmn}
		r.options.Register = true
		client.URL = nil

		r.runLifecycle()
		check.Eventually(r, "we are registered", func() bool { return len(r.Registered()) == 1 })
	}, issuing)
}

// TS 29.500 clause 6.10.3.2.
func TestDelegatedDiscovery(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		r.useSCP()
		r.target().Client.URL = nil
		r.target().Client.Instance = instanceID
		r.runLifecycle()
	}, issuing)
}

func TestARestartBehindAnSCPIsNoticed(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, m mode) {
		r.useSCP()
		r.target().CheckInterval = 10 * time.Second
		r.start()
		for range 3 {
			r.activate(newTMGI, 1)
		}
		time.Sleep(25 * time.Second)
		r.waitForBearers(3)

		r.Restart()
		time.Sleep(11 * time.Second)

		if m.issue {
			r.waitUntilEmpty()
		} else {
			r.waitForBearers(3)
			r.expectNotices()
		}
		check.Equal(r, "orphans", r.orphans(), 0)
	}, issuing, byTMGI, bySSM)
}

// Its TMGI is the lowest, so that it would be probed first if the sessions of one generation had no order.
func TestASessionThatWasMadeAfterARestartBehindAnSCPProvesNothing(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		r.useSCP()
		r.target().CheckInterval = 10 * time.Second
		// This takes the first Location, whose reuse would give the restart away.
		first := r.start().activate(newTMGI, 1)
		check.OK(r, r.Deactivate(r.Context(), as, first.ID))
		r.activate(newTMGI, 1)
		r.waitForBearers(1)

		r.Restart()
		r.activate(first.TMGI, 1)
		time.Sleep(11 * time.Second)

		r.waitForBearers(2)
	}, byTMGI)
}

func TestNoStaleLocationIsUsedBehindAnSCP(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		r.useSCP()
		r.start().activate(newTMGI, 1)
		second := r.activate(newTMGI, 1)

		r.Restart()
		check.OK(r, r.setArea(second, 2))

		r.waitForBearers(2)
		missed := r.driver.metrics.requests.WithLabelValues("core", "update", "404")
		check.Equal(r, "PATCHes of the old Location", testutil.ToFloat64(missed), 0)
	}, byTMGI)
}

// TS 29.500 clause 6.10.8.2. From the core, a 404 to a DELETE would mean that the session is gone.
func TestARefusalOfTheSCPIsNotTheCores(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		scp := r.useSCP()
		r.start().activate(newTMGI, 1)

		scp.Refusal.Store(http.StatusNotFound)
		r.releaseAll()
		time.Sleep(time.Second)
		check.Contains(r, fmt.Sprint(r.driver.targets[0].Status()), "the SCP answers: status 404")

		scp.Refusal.Store(0)
		r.waitUntilEmpty()
		check.Equal(r, "orphans", r.orphans(), 0)
	}, issuing, byTMGI)
}

func TestALostAnswerToARoutineProbeLeavesNoOrphan(t *testing.T) {
	inEachMode(t, behindSCP, func(r *rig, _ mode) {
		r.useSCP()
		r.target().CheckInterval = 10 * time.Second
		oldest := r.start().activate(newTMGI, 1)
		r.activate(newTMGI, 1)
		time.Sleep(15 * time.Second)

		r.injectFault(1, "create", standin.Fault{Status: http.StatusGatewayTimeout})
		time.Sleep(30 * time.Second)
		check.OK(r, r.Deactivate(r.Context(), as, oldest.ID))

		r.waitForBearers(1)
		check.Equal(r, "orphans", r.orphans(), 0)
	}, byTMGI)
}
