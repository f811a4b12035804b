package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// ErrNotSent means that a request has not left the AS.
var ErrNotSent = errors.New("no connection")

// ClusterAS is an AS that keeps a connection to every msfc of a cluster.
type ClusterAS struct {
	cluster     *Cluster
	stop        context.CancelFunc
	connections sync.WaitGroup

	mu      sync.Mutex
	clients map[*Machine]*mb2.Client
	leader  *Machine
}

// ConnectAS connects the AS until the cluster is closed. notify may be nil.
func (c *Cluster) ConnectAS(ctx context.Context, notify func(mb2.Notification)) *ClusterAS {
	r := &ClusterAS{cluster: c, clients: map[*Machine]*mb2.Client{}, leader: c.Controls[0]}
	ctx, r.stop = context.WithCancel(ctx)
	for _, m := range c.Controls {
		r.connections.Go(func() {
			for ctx.Err() == nil {
				r.runConnection(ctx, m, mb2.ClientOptions{Host: ASHost, Realm: Realm, Notify: notify})
				backoff.Sleep(ctx, 50*time.Millisecond)
			}
		})
	}
	c.Defer(r.Close)
	return r
}

// runConnection connects to one msfc, and returns when that connection has ended.
func (r *ClusterAS) runConnection(ctx context.Context, m *Machine, options mb2.ClientOptions) {
	dialCtx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	conn, err := r.cluster.AS.Dial(dialCtx, "tcp", m.Node.At(DiameterPort).String())
	if err != nil {
		return
	}
	client, err := mb2.NewClient(dialCtx, conn, options)
	if err != nil {
		return
	}
	defer client.Close()
	r.setClient(m, client)
	defer r.setClient(m, nil)
	select {
	case <-client.Done():
	case <-ctx.Done():
	}
}

func (r *ClusterAS) setClient(m *Machine, client *mb2.Client) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clients[m] = client
}

// Close disconnects. It may be called again.
func (r *ClusterAS) Close() error {
	r.stop()
	r.connections.Wait()
	return nil
}

// Leader returns the msfc that is most likely to lead.
func (r *ClusterAS) Leader() *Machine {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.leader
}

// At sends a request to one msfc, and learns from the outcome who leads.
func (r *ClusterAS) At(ctx context.Context, m *Machine, request mb2.Request) (*mb2.Answer, error) {
	r.mu.Lock()
	client := r.clients[m]
	r.mu.Unlock()
	if client == nil {
		r.updateLeader(m, ErrNotSent)
		return nil, ErrNotSent
	}
	answer, err := client.Do(ctx, request)
	r.updateLeader(m, err)
	return answer, err
}

// updateLeader guesses the leader from the outcome of a request to one msfc.
func (r *ClusterAS) updateLeader(asked *Machine, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	controls := r.cluster.Controls
	redirect := slices.IndexFunc(controls, func(m *Machine) bool { return redirectsTo(err, m) })
	switch {
	case err == nil:
		r.leader = asked
	case redirect >= 0:
		r.leader = controls[redirect]
	case r.leader == asked:
		next := (slices.Index(controls, asked) + 1) % len(controls)
		r.leader = controls[next]
	}
}

func redirectsTo(err error, m *Machine) bool {
	refusal, refused := errors.AsType[*mb2.DiameterError](err)
	if !refused || len(refusal.Redirects) == 0 {
		return false
	}
	return strings.HasPrefix(refusal.Redirects[0], "aaa://"+m.Host()+":")
}

// HadNoEffect reports whether an error of [ClusterAS.At] shows that nothing was carried out.
func HadNoEffect(err error) bool {
	if errors.Is(err, ErrNotSent) {
		return true
	}
	refusal, refused := errors.AsType[*mb2.DiameterError](err)
	if !refused {
		return false
	}
	return refusal.Code == diameter.RedirectIndication || strings.HasPrefix(refusal.Message, "no msfc leads")
}

// Do sends a request until the leader answers it, so it may be carried out twice.
func (r *ClusterAS) Do(ctx context.Context, request mb2.Request) (*mb2.Answer, error) {
	deadline := time.Now().Add(time.Minute)
	for {
		attemptCtx, cancel := context.WithTimeout(ctx, 10*time.Second)
		answer, err := r.At(attemptCtx, r.Leader(), request)
		cancel()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return answer, err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// Activate starts a bearer with a new TMGI, whose bit rate allows voice at ten times its real pace.
func (r *ClusterAS) Activate(ctx context.Context, sais ...uint16) (mb2.BearerResponse, error) {
	request := VoiceBearer(sais...)
	request.QoS.MaxBitrate *= 10
	answer, err := r.Do(ctx, mb2.Request{Bearers: []mb2.BearerRequest{request}})
	if err != nil {
		return mb2.BearerResponse{}, err
	}
	bearer := answer.Bearers[0]
	if bearer.Result&mb2.BearerSuccess == 0 {
		return bearer, fmt.Errorf("the activation was refused: %v", bearer.Result)
	}
	return bearer, nil
}
