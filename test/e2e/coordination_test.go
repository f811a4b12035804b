package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
	"github.com/msf-gateway/msf/test/lab"
)

const coordinationPath = "/api/v1/coordination"

// The starts of the names by which the requester knows a bearer.
const (
	borrowedBearer = "city@police/"
	ownBearer      = "city."
)

// coordinationRig is two MCPTT servers, of which the controller lends room on its bearer to the requester.
type coordinationRig struct {
	*rig
	*lab.Coordination
}

func newCoordinationRig(t *testing.T) *coordinationRig {
	r := newRig(t)
	return &coordinationRig{rig: r, Coordination: check.Must(r.AddCoordination())}
}

// startFireCall starts the gateway, the servers and the phones, and then the voice of the group fire.
func (c *coordinationRig) startFireCall() {
	c.Helper()
	c.start()
	check.OK(c, c.Start(c.Context()))
	c.Talk(c.Context(), c.Fire)
}

// awaitHeardOn waits until the requester serves a phone by a bearer whose name has a prefix,
// and the phone hears voice there. It returns the bearer's TMGI.
func (c *coordinationRig) awaitHeardOn(phone *lab.Phone, prefix string) string {
	c.Helper()
	return c.awaitHeardOnAnother(phone, prefix, "")
}

// awaitHeardOnAnother is awaitHeardOn for a bearer that does not have oldTMGI.
func (c *coordinationRig) awaitHeardOnAnother(phone *lab.Phone, prefix, oldTMGI string) string {
	c.Helper()
	state := awaitJSON(c, c.Requester, "/api/v1/state", phone.Name+" is on "+prefix, func(s lab.ServerState) bool {
		name, tmgi := s.Carrier(phone.Name)
		return strings.HasPrefix(name+".", prefix) && tmgi != oldTMGI
	})

	before := check.Must(phone.State(c.Context())).Heard[phone.Name].Bearer
	awaitJSON(c, phone.Daemon, "/api/v1/state", phone.Name+" hears it", func(s lab.PhoneState) bool {
		return s.Heard[phone.Name].Bearer > before+5
	})
	_, tmgi := state.Carrier(phone.Name)
	return tmgi
}

func (c *coordinationRig) awaitFireOnUnicast() {
	c.Helper()
	awaitJSON(c, c.Requester, "/api/v1/state", "fire gets unicast", func(s lab.ServerState) bool {
		return s.Users[0].Groups["fire"] == "unicast"
	})
}

// awaitReservation waits until one reservation takes all that the controller lends, and the
// report of its one listener has reached the controller too. It returns the reservation's ID.
func (c *coordinationRig) awaitReservation() string {
	c.Helper()
	page := awaitJSON(c, c.Controller, coordinationPath, "fire is counted", func(page lab.CoordinationState) bool {
		if len(page.Lent) != 1 {
			return false
		}
		lent := page.Lent[0]
		return lent.Available == 0 && len(lent.Reservations) == 1 && lent.Reservations[0].Listening == 1
	})
	return page.Lent[0].Reservations[0].ID
}

func (c *coordinationRig) awaitFireKeys(what string, wanted func(lab.PhoneKeys) bool) lab.PhoneKeys {
	c.Helper()
	return awaitJSON(c, c.Fire.Daemon, "/api/v1/keys", what, wanted)
}

func TestAReservationOutlivesItsControllerButNotItsBearer(t *testing.T) {
	c := newCoordinationRig(t)
	// The controller announces for the requester. A SIP core would bring it the reports; here fire sends them to it.
	c.Controller.Set("coordination.peers",
		fmt.Sprintf("[{name: %s, announce_to: [%s, %s]}]", as1, c.Fire.Node.Addr, c.Medic.Node.Addr))
	c.Requester.Set("coordination.controllers",
		fmt.Sprintf(`[{name: police, url: "https://%s", announces: true}]`, c.Controller.Value("coordination.listen")))
	c.Fire.Set("sip.proxy", fmt.Sprintf(`"tcp://%s"`, c.AS.At(lab.ControllerSIPPort)))
	c.startFireCall()
	firstTMGI := c.awaitHeardOn(c.Fire, borrowedBearer)
	reservation := c.awaitReservation()

	check.OK(t, c.Controller.Kill())
	c.awaitFireOnUnicast()
	c.restart(c.Controller)
	c.awaitHeardOnAnother(c.Fire, borrowedBearer, firstTMGI)
	check.Equal(t, "the reservation after the restart", c.awaitReservation(), reservation)

	// When the controller's bearer ends, the requester activates its own.
	check.OK(t, c.Fire.Stop())
	c.Fire.Set("sip.proxy", fmt.Sprintf(`"tcp://%s"`, c.AS.At(lab.SIPPort)))
	check.OK(t, c.Fire.Start(t.Context()))
	c.Controller.Set("bearers", "[]")
	c.reload(c.Controller)
	c.awaitHeardOn(c.Fire, ownBearer)
	awaitLog(t, c.Requester, "bearer_ended")

	// It gives its own bearer up for one that is offered, until a reload says not to borrow.
	c.Controller.Set("bearers", "[{name: all, sais: [1, 2], address: 239.1.1.1, share: 64 kbit/s}]")
	c.reload(c.Controller)
	c.awaitHeardOn(c.Fire, borrowedBearer)
	c.awaitMetric(c.MSFU, "msfu_bearers", 1)
	c.Requester.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.2}]")
	c.reload(c.Requester)
	c.awaitHeardOn(c.Fire, ownBearer)
	awaitJSON(t, c.Controller, coordinationPath, "all is given back", func(page lab.CoordinationState) bool {
		return len(page.Lent[0].Reservations) == 0
	})
}

func TestAControllerWithAFullDiskOrAnEmptyFile(t *testing.T) {
	c := newCoordinationRig(t)
	c.Controller.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.1, bitrate: 160 kbit/s, share: 112 kbit/s}]")
	c.Requester.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.2, bitrate: 96 kbit/s, borrow: true}]")
	c.startFireCall()
	c.awaitHeardOn(c.Fire, borrowedBearer)

	fillDisk(t, c.Controller)
	c.Talk(t.Context(), c.Medic)
	awaitNotReady(t, c.Controller, "reservations.db cannot be written")
	awaitJSON(t, c.Requester, coordinationPath, "the second call finds no room", func(page lab.CoordinationState) bool {
		return len(page.Borrowed) == 1 && page.Borrowed[0].Full
	})
	c.awaitHeardOn(c.Fire, borrowedBearer)

	freeDisk(t, c.Controller)
	c.awaitReady(c.Controller)
	c.awaitHeardOn(c.Medic, borrowedBearer)

	check.OK(t, c.Controller.Kill())
	file := filepath.Join(c.Dir, "controller.state", "reservations.db")
	check.OK(t, os.Truncate(file, 0))
	expectStartFails(t, c.Controller, file+": damaged: the file is empty")
}

func TestKeysChangeDuringACall(t *testing.T) {
	c := newCoordinationRig(t)
	c.startFireCall()
	tmgi := c.awaitHeardOn(c.Fire, "city@")
	oldKeys := c.awaitFireKeys("it has a MuSiK", func(keys lab.PhoneKeys) bool { return keys.MuSiKs["fire"] != "" })

	check.OK(t, c.Requester.Rekey(t.Context()))
	newKeys := c.awaitFireKeys("both keys are new", func(keys lab.PhoneKeys) bool {
		return keys.MSCCKs[tmgi] != oldKeys.MSCCKs[tmgi] && keys.MuSiKs["fire"] != oldKeys.MuSiKs["fire"]
	})
	c.awaitFireKeys("it decrypts a Map Group To Bearer with the new key", func(keys lab.PhoneKeys) bool {
		return keys.Opened > newKeys.Opened
	})

	c.Requester.Set("keys.default_musik", "false")
	c.reload(c.Requester)
	c.awaitFireKeys("the MuSiK is removed", func(keys lab.PhoneKeys) bool { return len(keys.MuSiKs) == 0 })

	// The phone refuses a server whose keys are from another KMS, until it has keys from that KMS too.
	otherKMS := kms.New("kms.example.net")
	serverKeys := check.Must(otherKMS.Write(c.Dir, "other", c.Requester.Value("identity")))
	c.Requester.Set("keys.files", serverKeys)
	c.reload(c.Requester)
	check.OK(t, c.Requester.Rekey(t.Context()))
	c.awaitFireOnUnicast()
	awaitLog(t, c.Requester, "SIP status 488", "136 authentication of the MIKEY-SAKE I_MESSAGE failed")
	check.Equal(t, "refusals are counted", metric(t, c.Fire.Daemon, "msfmcx_refused_keys_total") > 0, true)

	phoneKeys := check.Must(otherKMS.Write(c.Dir, "other-fire", c.Fire.Value("user.id")))
	c.Fire.Set("keys.files", phoneKeys)
	c.reload(c.Fire.Daemon)
	c.awaitHeardOn(c.Fire, "city@")
	c.lintMetrics(c.Controller, c.Requester, c.Fire.Daemon)
}
