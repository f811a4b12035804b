package store

import (
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestAnOriginStateIDIsForgottenAfterAnOlderRelease(t *testing.T) {
	dir := t.TempDir()
	peer := model.Peer{Owner: "as.example.net", StateID: 5, Restarts: 2, Counted: true}
	s := check.Must(Open(dir))
	check.OK(t, s.Commit(model.Change{Peers: []model.Peer{peer}}))
	check.OK(t, s.Close())
	checkStart := func(when string) {
		s := check.Must(Open(dir))
		defer s.Close()
		check.Equal(t, when, loaded(s).Peers, []model.Peer{peer})
	}
	checkStart("after this release")

	// Any transaction without a seal is an older release's.
	db := check.Must(boltfile.Open(filepath.Join(dir, FileName)))
	check.OK(t, db.Update(func(*bbolt.Tx) error { return nil }))
	check.OK(t, db.Close())
	peer.StateID = 0
	checkStart("after an older release")
	checkStart("at the next start")
}
