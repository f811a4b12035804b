package apiserver

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxWindow leaves time for both readings of the counters within the connection's timeout.
const maxWindow = 20 * time.Second

// The stages of a diagnosis, in the order in which media passes them.
const (
	stagePeer      = "peer"
	stageTMGI      = "tmgi"
	stageBearer    = "bearer"
	stageUserPlane = "user_plane"
	stageIngress   = "ingress"
	stageLeg       = "leg"
)

// diagnose follows a TMGI's media from its peer to each leg, and says where it stops.
func (s *server) diagnose(r *request, term *Term) (api.Diagnosis, error) {
	tmgi := r.tmgi()
	flow := queryParam(r, "flow", parseFlow, 0)
	window := queryParam(r, "window", config.Duration(10*time.Millisecond, maxWindow), time.Second)
	if err := r.validate(); err != nil {
		return api.Diagnosis{}, err
	}

	snapshot, found := term.Rules.Snapshot(tmgi)
	if !found || snapshot.Ending {
		notAllocated := api.Step{
			Stage:  stageTMGI,
			Name:   tmgi.String(),
			Result: api.Fault,
			Text:   "no AS holds it" + s.lastEventText(tmgi, ""),
			Advice: "the AS must allocate a TMGI, and refresh it before it expires; " +
				"msfctl tmgis lists those that are allocated",
		}
		return summarize(tmgi, []api.Step{notAllocated}), nil
	}
	owner := string(snapshot.Owner)
	remaining := time.Until(snapshot.Expires).Round(time.Second)
	steps := []api.Step{
		term.peerStep(owner),
		{
			Stage:  stageTMGI,
			Name:   tmgi.String(),
			Result: api.OK,
			Text:   fmt.Sprintf("is allocated for another %s", remaining),
		},
	}

	var bearers []bearerEntry
	for _, b := range snapshot.Bearers {
		if b.State != model.Ending && matchesFilter(flow, b.Flow) {
			bearers = append(bearers, bearerEntry{Bearer: b, snapshot: snapshot})
		}
	}
	if len(bearers) == 0 {
		steps = append(steps, api.Step{
			Flow:   flow,
			Stage:  stageBearer,
			Name:   tmgi.String(),
			Result: api.Fault,
			Text:   "there is no such bearer" + s.lastEventText(tmgi, owner),
			Advice: "the AS must activate a bearer",
		})
		return summarize(tmgi, steps), nil
	}

	mediaSteps, err := s.watchBearers(r.Context(), term, bearers, window)
	if err != nil {
		return api.Diagnosis{}, err
	}
	return summarize(tmgi, append(steps, mediaSteps...)), nil
}

// watchBearers reads the bearers' counters at both ends of a window, and returns the steps of each bearer.
func (s *server) watchBearers(
	ctx context.Context, term *Term, bearers []bearerEntry, window time.Duration,
) ([]api.Step, error) {
	first := s.readCounters(ctx, term, bearers)
	if !backoff.Sleep(ctx, window) {
		return nil, context.Cause(ctx)
	}
	second := s.readCounters(ctx, term, bearers)
	v := term.Health.View()

	var steps []api.Step
	for i, b := range bearers {
		before := describeBearer(v, b, first[i])
		after := describeBearer(v, b, second[i])
		steps = append(steps, bearerSteps(before, after, v.Assess(b.snapshot, b.Bearer), window)...)
	}
	return steps, nil
}

// lastEventText returns a clause that says what became of a TMGI, or which request of its owner was last
// refused. It returns "" if no such event is kept.
func (s *server) lastEventText(tmgi tmgimap.TMGI, owner string) string {
	event, found := s.Events.latest(func(event api.Event) bool {
		if !event.TMGI.IsValid() {
			return owner != "" && event.Peer == owner && event.Kind == "warning"
		}
		isFailedChange := event.Kind == "operator" && event.Trouble
		return event.TMGI == tmgi && event.Kind != "tmgi_allocated" && !isFailedChange
	})
	if !found {
		return ""
	}
	if event.User != "" {
		event.Text += ", by " + event.User
	}
	return fmt.Sprintf("; the last event, %s ago: %s", time.Since(event.Time).Round(time.Second), event.Text)
}

func (t *Term) peerStep(host string) api.Step {
	step := api.Step{Stage: stagePeer, Name: host, Result: api.Warning, Text: "is no longer configured"}
	for _, peer := range t.allPeers() {
		if peer.Host != host || peer.Kind == kindRemoved {
			continue
		}
		switch peer.State {
		case api.Connected:
			step.Result = api.OK
			step.Text = "is connected from " + peer.Address
		case api.ViaAgent:
			step.Result = api.OK
			step.Text = "can be reached through " + strings.Join(peer.Via, " or ")
		default:
			step.Text = "is not connected; its media can flow, but it cannot refresh the TMGI"
			step.Cause = evidence.Absent
		}
	}
	return step
}

// summarize builds the diagnosis. Its summary quotes the first of the steps that matter most.
func summarize(tmgi tmgimap.TMGI, steps []api.Step) api.Diagnosis {
	diagnosis := api.Diagnosis{
		TMGI:    tmgi,
		At:      time.Now().UTC(),
		Steps:   steps,
		Summary: "Nothing stops the media within the gateway. MSF cannot see what happens after it.",
	}
	quoted := slices.MaxFunc(steps, func(a, b api.Step) int { return cmp.Compare(importance(a), importance(b)) })
	diagnosis.Result = quoted.Result
	switch {
	case quoted.Result == api.Fault:
		diagnosis.Summary = fmt.Sprintf("Media stops at %s: %s.", stepPlace(quoted), quoted.Text)
	case quoted.Result == api.Warning && quoted.Stage != stagePeer:
		diagnosis.Summary = fmt.Sprintf("Look at %s: %s.", stepPlace(quoted), quoted.Text)
	case quoted.Result == api.Warning:
		diagnosis.Summary += fmt.Sprintf(" Look at %s: it %s.", stepPlace(quoted), quoted.Text)
	}
	return diagnosis
}

// importance ranks a step. A warning with a cause tells more than one without, such as that nobody has talked.
// A warning about the peer comes last, since media needs no Diameter connection.
func importance(step api.Step) int {
	switch {
	case step.Result == api.Fault:
		return 4
	case step.Result == api.OK:
		return 0
	case step.Stage == stagePeer:
		return 1
	case step.Cause != "":
		return 3
	}
	return 2
}

// stepPlace names what a step is about, as in "leg upf-a of flow 1".
func stepPlace(step api.Step) string {
	place := strings.ReplaceAll(step.Stage, "_", " ") + " " + step.Name
	if step.Flow != 0 {
		place += fmt.Sprint(" of flow ", step.Flow)
	}
	return place
}
