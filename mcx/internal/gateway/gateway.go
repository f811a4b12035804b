// Package gateway keeps an application server's bearers up at a BM-SC, over MB2-C.
//
// Start with gateway.go. connect.go chooses the BM-SC, reconcile.go decides which request is due, and
// grant.go reads what the BM-SC has granted. restart.go has the restarts of both sides.
package gateway

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// Grant is a bearer that is up.
type Grant struct {
	TMGI tmgimap.TMGI
	// To takes its media.
	To netip.AddrPort
	// Request is what it was last granted with.
	Request mb2.BearerRequest
	// ROHC and FEC say which processing was granted.
	ROHC, FEC bool
	// Unconfirmed means that the BM-SC is out of reach, so the bearer may be gone.
	Unconfirmed bool
}

// Conn is the part of [mb2.Client] that a [Reconciler] uses.
type Conn interface {
	Allocate(ctx context.Context, n uint32, refresh ...tmgimap.TMGI) (mb2.AllocationResponse, error)
	Activate(context.Context, mb2.BearerRequest) (mb2.BearerResponse, error)
	Modify(context.Context, mb2.BearerRequest) (mb2.BearerResponse, error)
	Do(context.Context, mb2.Request) (*mb2.Answer, error)
	Done() <-chan struct{}
	Close() error
}

// Options configures a [Reconciler].
type Options struct {
	// Addresses are tried one after the other.
	Addresses []string
	// Client has the identities. Dial gets it with the features, the restart counter and the callbacks added.
	Client mb2.ClientOptions
	Dial   func(ctx context.Context, address string, options mb2.ClientOptions) (Conn, error)
	// Source is the address from which media is sent.
	Source netip.Addr
	// Changed is called for each bearer as it comes up or changes, and with nil as it ends.
	// Its calls do not overlap, and it may call [Reconciler.Want] and [Reconciler.Release].
	Changed func(name string, g *Grant)
	Log     *slog.Logger
}

// Reconciler makes the bearers at a BM-SC match those that are wanted, across restarts and failovers.
type Reconciler struct {
	options Options
	wake    wakeup.Signal

	mu            sync.Mutex
	wanted        map[string]mb2.BearerRequest
	notifications []mb2.Notification
	connErr       error
	// bmscRestarted is set from when a restart is noticed until the bearers have been forgotten.
	bmscRestarted atomic.Bool

	// Only the goroutine of Run uses the rest.
	bearers   map[string]*bearerState
	toRelease []tmgimap.TMGI
	// leftoversReleased means that what an earlier run left behind has been released.
	leftoversReleased bool
	// features are those of the BM-SC's latest answer, or nil before the first.
	features *mb2.Features
}

// New returns a reconciler that wants no bearer.
func New(options Options) *Reconciler {
	r := &Reconciler{
		options: options,
		wake:    wakeup.New(),
		wanted:  map[string]mb2.BearerRequest{},
		connErr: errors.New("not connected yet"),
		bearers: map[string]*bearerState{},
	}
	client := &r.options.Client
	client.Features = mb2.FeatureHeartbeat | mb2.FeatureFEC | mb2.FeatureROHC | mb2.FeatureIPv4v6
	client.RestartCounter = new(newRestartCounter())
	client.Restarts = &mb2.RestartDetector{Restarted: r.noteRestart}
	client.Notify = r.notify
	return r
}

// Want asks for a bearer, or changes the one of that name. The request has no TMGI. A change that
// MB2 cannot make ends the bearer and starts another.
func (r *Reconciler) Want(name string, request mb2.BearerRequest) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wanted[name] = request
	r.wake.Notify()
}

// Release ends a bearer.
func (r *Reconciler) Release(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.wanted, name)
	r.wake.Notify()
}

func (r *Reconciler) notify(n mb2.Notification) {
	if len(n.Expired) == 0 && len(n.Events) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notifications = append(r.notifications, n)
	r.wake.Notify()
}

// takeInput returns what is wanted, and the notifications since the last call.
func (r *Reconciler) takeInput() (map[string]mb2.BearerRequest, []mb2.Notification) {
	r.mu.Lock()
	defer r.mu.Unlock()
	notifications := r.notifications
	r.notifications = nil
	return maps.Clone(r.wanted), notifications
}

func (r *Reconciler) setConnErr(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.connErr = err
}

// Err returns why no BM-SC is in reach, or nil.
func (r *Reconciler) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.connErr
}

// bearerState is a TMGI of ours, and its bearer once that is active.
type bearerState struct {
	Grant
	// flow is nil until the bearer is activated.
	flow *uint16
	// up means that Options.Changed has been given the grant.
	up bool
	// verified is false from the loss of a connection until the bearer is found to be there.
	verified bool
	// activatedBy is when the wait for the event that ends an ongoing activation is given up.
	activatedBy time.Time
	// rohcFailed has the flows for which the BM-SC has said that ROHC has failed or ended.
	rohcFailed map[string]bool
	// refreshAt and expiresAt are about the TMGI.
	refreshAt, expiresAt time.Time
	// retryAt is when a refused request may be made again, and failures counts the refusals in a row.
	retryAt  time.Time
	failures int
}
