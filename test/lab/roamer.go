package lab

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// ErrNotSent means that a request has not left the AS.
var ErrNotSent = errors.New("no connection")

// Roamer is an AS that keeps a connection to every msfc of a cluster.
type Roamer struct {
	cluster *Cluster
	stop    context.CancelFunc
	keepers sync.WaitGroup

	mu      sync.Mutex
	clients map[*Machine]*mb2.Client
	leader  *Machine
}

// Roam connects the AS until the cluster is closed. notify may be nil.
func (c *Cluster) Roam(ctx context.Context, notify func(mb2.Notification)) *Roamer {
	r := &Roamer{cluster: c, clients: map[*Machine]*mb2.Client{}, leader: c.Controls[0]}
	ctx, r.stop = context.WithCancel(ctx)
	for _, m := range c.Controls {
		r.keepers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
				r.keep(ctx, m, mb2.ClientOptions{Host: ASHost, Realm: Realm, Notify: notify})
			}
		})
	}
	c.Defer(r.Close)
	return r
}

// keep runs one connection to its end.
func (r *Roamer) keep(ctx context.Context, m *Machine, o mb2.ClientOptions) {
	brief, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	conn, err := r.cluster.AS.Dial(brief, "tcp", m.Node.At(DiameterPort).String())
	if err != nil {
		return
	}
	client, err := mb2.NewClient(brief, conn, o)
	if err != nil {
		return
	}
	defer client.Close()
	r.set(m, client)
	defer r.set(m, nil)
	select {
	case <-client.Done():
	case <-ctx.Done():
	}
}

func (r *Roamer) set(m *Machine, client *mb2.Client) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clients[m] = client
}

// Close disconnects. It may be called again.
func (r *Roamer) Close() error {
	r.stop()
	r.keepers.Wait()
	return nil
}

// Leader returns the msfc that is most likely to lead.
func (r *Roamer) Leader() *Machine {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.leader
}

// At sends a request to one msfc, and learns from the outcome who leads.
func (r *Roamer) At(ctx context.Context, m *Machine, request mb2.Request) (answer *mb2.Answer, err error) {
	r.mu.Lock()
	client := r.clients[m]
	r.mu.Unlock()
	err = ErrNotSent
	if client != nil {
		answer, err = client.Do(ctx, request)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	all := r.cluster.Controls
	named := slices.IndexFunc(all, func(other *Machine) bool {
		refusal, refused := errors.AsType[*mb2.DiameterError](err)
		return refused && len(refusal.Redirects) > 0 && strings.HasPrefix(refusal.Redirects[0], "aaa://"+other.Host()+":")
	})
	switch {
	case err == nil:
		r.leader = m
	case named >= 0:
		r.leader = all[named]
	case r.leader == m:
		r.leader = all[(slices.Index(all, m)+1)%len(all)]
	}
	return answer, err
}

// Untouched reports whether an error of [Roamer.At] shows that nothing was carried out.
func Untouched(err error) bool {
	refusal, refused := errors.AsType[*mb2.DiameterError](err)
	return errors.Is(err, ErrNotSent) || refused && (refusal.Code == diameter.RedirectIndication || strings.HasPrefix(refusal.Message, "no msfc leads"))
}

// Do sends a request until the leader answers it, so it may be carried out twice.
func (r *Roamer) Do(ctx context.Context, request mb2.Request) (*mb2.Answer, error) {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		brief, cancel := context.WithTimeout(ctx, 10*time.Second)
		answer, err := r.At(brief, r.Leader(), request)
		cancel()
		if err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return answer, err
		}
	}
}

// Activate starts a bearer with a new TMGI, which is wide enough for voice at ten times its pace.
func (r *Roamer) Activate(ctx context.Context, sais ...uint16) (mb2.BearerResponse, error) {
	request := VoiceBearer(sais...)
	request.QoS.MaxBitrate *= 10
	answer, err := r.Do(ctx, mb2.Request{Bearers: []mb2.BearerRequest{request}})
	if err != nil {
		return mb2.BearerResponse{}, err
	}
	b := answer.Bearers[0]
	if b.Result&mb2.BearerSuccess == 0 {
		return b, fmt.Errorf("the activation was refused: %v", b.Result)
	}
	return answer.Bearers[0], nil
}
