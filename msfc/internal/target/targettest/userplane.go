// Package targettest holds what the tests of several drivers need.
package targettest

import (
	"context"
	"maps"
	"net/netip"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// UserPlane is a delivery.UserPlane with one node, which only notes what it is given.
// The zero value is ready for use.
type UserPlane struct {
	mu    sync.Mutex
	exits map[model.ID][]model.Exit
}

// Pick names the one node.
func (*UserPlane) Pick(context.Context, area.Extent) (string, error) { return "node", nil }

// Has is true of any node.
func (*UserPlane) Has(string) bool { return true }

// Apply notes where a bearer's media goes.
func (u *UserPlane) Apply(_ context.Context, b model.Bearer) (model.Ingress, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.exits == nil {
		u.exits = map[model.ID][]model.Exit{}
	}
	u.exits[b.ID] = b.Exits()
	return model.Ingress{Address: netip.MustParseAddrPort("192.0.2.1:20000")}, nil
}

// Remove forgets a bearer.
func (u *UserPlane) Remove(_ context.Context, b model.Bearer) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.exits, b.ID)
}

// Exits returns where the media of each bearer goes now.
func (u *UserPlane) Exits() map[model.ID][]model.Exit {
	u.mu.Lock()
	defer u.mu.Unlock()
	return maps.Clone(u.exits)
}
