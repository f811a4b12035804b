package xdp

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/test/check"
)

func TestADriverThatRefusesAProgramIsLeftAloneForLongerEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLinks(nil, nil, nil)
		device := nic.NIC{Link: &route.Link{Index: 7, MTU: 9000}}
		offers := 0
		for range 24 * 60 * 60 {
			if l.refusalOf(device) == "" {
				offers++
				l.noteRefusal(device, errors.New("refused"))
			}
			time.Sleep(time.Second)
		}
		check.Equal(t, "offers in a day: nine as the pause grows, and then one each hour", offers, 9+23)
		changed := nic.NIC{Link: &route.Link{Index: 7, MTU: 3000}}
		check.Equal(t, "with the same MTU, and with another", []string{l.refusalOf(device), l.refusalOf(changed)}, []string{"refused", ""})
	})
}

func TestOnlyLastingRefusalsCount(t *testing.T) {
	type second = bpf.MSFTransmissions
	failing := second{Taken: 5, Refused: 5, Errors: 5}
	stalled := second{Refused: 5}
	crowded := second{Taken: 5, Refused: 5}
	silent := second{}
	well := second{Taken: 5}
	for name, c := range map[string]struct {
		seconds   []second
		suspended bool
	}{
		"errors from some CPUs":     {[]second{failing, failing, failing}, true},
		"a queue that has stalled":  {[]second{stalled, stalled, stalled}, true},
		"errors in short spurts":    {[]second{failing, silent, failing, silent, silent, failing}, true},
		"a link that restarts":      {[]second{failing, failing, well, failing, failing}, false},
		"a queue that is just full": {[]second{crowded, crowded, crowded, crowded}, false},
	} {
		var p Path
		var counts second
		for _, s := range c.seconds {
			counts = second{Taken: counts.Taken + s.Taken, Refused: counts.Refused + s.Refused, Errors: counts.Errors + s.Errors}
			recovered := p.losses.note(Sample{refusing: map[uint32]second{7: counts}})
			if len(recovered) > 0 {
				counts = second{}
			}
		}
		check.Equal(t, name, p.Refuses(7) != "", c.suspended)
	}
}
