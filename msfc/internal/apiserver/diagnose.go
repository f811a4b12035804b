package apiserver

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxWindow leaves time for both readings within the connection's limit.
const maxWindow = 20 * time.Second

// The stages of a diagnosis, in the order of the media.
const (
	atPeer      = "peer"
	atTMGI      = "tmgi"
	atBearer    = "bearer"
	atUserPlane = "user_plane"
	atIngress   = "ingress"
	atLeg       = "leg"
)

func (s *server) diagnose(r *request, t *Term) (api.Diagnosis, error) {
	tmgi := r.tmgi()
	flow := parameter(r, "flow", parseFlow, 0)
	window := parameter(r, "window", config.Duration(10*time.Millisecond, maxWindow), time.Second)
	if err := r.mistake(); err != nil {
		return api.Diagnosis{}, err
	}
	h, found := t.Rules.Holding(tmgi)
	if !found || h.Ending {
		return conclude(tmgi, []api.Step{{
			Stage: atTMGI, Name: tmgi.String(), Result: api.Fault, Text: "no AS holds it" + s.lastNews(tmgi, ""),
			Advice: "the AS must allocate a TMGI, and refresh it before it expires; msfctl tmgis lists those that are held",
		}}), nil
	}
	steps := []api.Step{
		t.peerStep(string(h.Owner)),
		{Stage: atTMGI, Name: tmgi.String(), Result: api.OK, Text: fmt.Sprintf("is held for another %s", time.Until(h.Expires).Round(time.Second))},
	}
	var bearers []held
	for _, b := range h.Bearers {
		if b.State != model.Ending && passes(flow, b.Flow) {
			bearers = append(bearers, held{b, h})
		}
	}
	if len(bearers) == 0 {
		return conclude(tmgi, append(steps, api.Step{
			Flow: flow, Stage: atBearer, Name: tmgi.String(), Result: api.Fault, Text: "there is no such bearer" + s.lastNews(tmgi, string(h.Owner)),
			Advice: "the AS must activate one",
		})), nil
	}
	before := s.read(r.Context(), t, bearers, countingTime)
	select {
	case <-time.After(window):
	case <-r.Context().Done():
		return api.Diagnosis{}, context.Cause(r.Context())
	}
	v := t.plainView()
	for i, after := range s.read(r.Context(), t, bearers, countingTime) {
		steps = append(steps, follow(v.bearer(bearers[i], before[i]), v.bearer(bearers[i], after), v.nodes, window)...)
	}
	return conclude(tmgi, steps), nil
}

// lastNews recalls what became of a TMGI, or what its owner was last refused.
func (s *server) lastNews(tmgi tmgimap.TMGI, owner string) string {
	e, found := s.Events.latest(func(e api.Event) bool {
		if e.TMGI.IsValid() {
			return e.TMGI == tmgi && e.Kind != "tmgi_allocated" && (e.Kind != "operator" || !e.Trouble)
		}
		return owner != "" && e.Peer == owner && e.Kind == "warning"
	})
	if !found {
		return ""
	}
	if e.User != "" {
		e.Text += ", by " + e.User
	}
	return fmt.Sprintf("; the last news, %s ago: %s", time.Since(e.Time).Round(time.Second), e.Text)
}

func (t *Term) peerStep(host string) api.Step {
	step := api.Step{Stage: atPeer, Name: host, Result: api.Warning, Text: "is no longer configured"}
	for _, p := range t.allPeers() {
		switch {
		case p.Host != host || p.Kind == removed:
		case p.State == api.Connected:
			step.Result = api.OK
			step.Text = "is connected from " + p.Address
		case p.State == api.ViaAgent:
			step.Result, step.Text = api.OK, "can be reached through "+strings.Join(p.Via, " or ")
		default:
			step.Text = "is not connected; its media can flow, but it cannot refresh the TMGI"
		}
	}
	return step
}

// conclude sums up by the step that matters most: the first fault, or else the first
// warning that concerns media.
func conclude(tmgi tmgimap.TMGI, steps []api.Step) api.Diagnosis {
	d := api.Diagnosis{TMGI: tmgi, Steps: steps, Result: api.OK, Summary: "Nothing stops the media within the gateway. It cannot see beyond its legs."}
	if slices.ContainsFunc(steps, func(s api.Step) bool { return s.Result == api.Warning }) {
		d.Result = api.Warning
	}
	weight := func(s api.Step) int {
		switch {
		case s.Result == api.Fault:
			return 2
		case s.Result == api.Warning && s.Stage != atPeer:
			return 1
		}
		return 0
	}
	worst := slices.MaxFunc(steps, func(a, b api.Step) int { return cmp.Compare(weight(a), weight(b)) })
	place := strings.ReplaceAll(worst.Stage, "_", " ") + " " + worst.Name
	if worst.Flow != 0 {
		place += fmt.Sprint(" of flow ", worst.Flow)
	}
	switch weight(worst) {
	case 2:
		d.Result, d.Summary = api.Fault, fmt.Sprintf("Media stops at %s: %s.", place, worst.Text)
	case 1:
		d.Summary = fmt.Sprintf("Look at %s: %s.", place, worst.Text)
	}
	return d
}
