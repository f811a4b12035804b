package client

import (
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// warning136 is spelt as TS 24.379 14.3.2 spells it.
const warning136 = "136 authentication of the MIKEY-SAKE I_MESSAGE failed"

// Keys is what a client needs to be given keys.
type Keys struct {
	// Identity is nil if it has no key material.
	Identity *mikey.Identity
	// Server is the public service identity of the function that serves the user.
	Server string
	// Required refuses a general purpose subchannel that has no key.
	Required bool
}

// keyring is what a client keeps about keys, beside each announcement's own.
type keyring struct {
	// musiks keeps a key that was removed too, so that its download cannot be replayed.
	musiks map[musikUse]mikey.Delivery
	// refused counts messages, and opened and dropped count control packets.
	refused, opened, dropped int
}

// musikUse is what a MuSiK is for. Without a group, that is all groups.
type musikUse struct {
	explicit bool
	group    *group
}

// protection is an announcement's MSCCK, and the one before it.
type protection struct {
	key      mikey.Delivery
	previous *mikey.Key
}

// unwrappedKeys is the keys of a body: those of its media lines, by their I_MESSAGEs, and its download.
type unwrappedKeys struct {
	lines    map[string]mikey.Delivery
	download mikey.Delivery
	err      error
}

// unwrap takes milliseconds, and so is called without the lock.
func (k Keys) unwrap(content *body.Body) unwrappedKeys {
	var keys unwrappedKeys
	if content.SDP != nil {
		keys.lines = map[string]mikey.Delivery{}
		for _, l := range content.SDP.Lines {
			if l.Kind != subchannel.Application || !l.Address.IsValid() {
				continue
			}
			delivery, err := k.unwrapOne(l.MIKEY, mikey.MSCCK)
			if err != nil {
				return unwrappedKeys{err: err}
			}
			keys.lines[string(l.MIKEY)] = delivery
		}
	}
	keys.download, keys.err = k.unwrapOne(content.MIKEY, mikey.MuSiK)
	return keys
}

// unwrapOne returns the zero delivery if there is no I_MESSAGE.
func (k Keys) unwrapOne(message []byte, purpose mikey.Purpose) (mikey.Delivery, error) {
	if message == nil {
		return mikey.Delivery{}, nil
	}
	if k.Identity == nil {
		return mikey.Delivery{}, errors.New("the configuration has no keys")
	}
	delivery, err := k.Identity.Unwrap(message, k.Server, time.Now())
	if err != nil {
		return mikey.Delivery{}, err
	}
	if delivery.Key.ID().Purpose() != purpose {
		return mikey.Delivery{}, fmt.Errorf("key %s is for another purpose", delivery.Key)
	}
	return delivery, nil
}

// isReplay reports whether a delivery would undo a later one.
func isReplay(d, held mikey.Delivery) bool {
	return d.Sent.Before(held.Sent) && (d.Key != held.Key || d.Revoked != held.Revoked)
}

func latest(d, held mikey.Delivery) mikey.Delivery {
	if d.Sent.Before(held.Sent) {
		return held
	}
	return d
}

// checkKeys gives each announcement its key, and refuses the message if any key is not to be trusted.
func (c *Client) checkKeys(content *body.Body, list []announcement, keys unwrappedKeys) *sipnode.Refusal {
	uses, err := c.musikUses(content)
	if err != nil {
		return badRequest(err)
	}
	if err := c.verifyKeys(list, uses, keys); err != nil {
		c.keys.refused++
		c.options.Log.Warn("a key is refused", "why", err)
		// The sender is not told which check failed.
		return &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: warning136}
	}
	return nil
}

func (c *Client) verifyKeys(list []announcement, uses []musikUse, keys unwrappedKeys) error {
	if keys.err != nil {
		return keys.err
	}
	for i := range list {
		if err := c.assignKey(&list[i], keys); err != nil {
			return err
		}
	}
	for _, use := range uses {
		if isReplay(keys.download, c.keys.musiks[use]) {
			return errors.New("a later download has replaced this one")
		}
	}
	return nil
}

// assignKey sets an announcement's MSCCK, from the message or from the stored announcement.
func (c *Client) assignKey(a *announcement, keys unwrappedKeys) error {
	if a.isCancellation() || !a.hasGPMS() {
		return nil
	}
	if a.gpms.MIKEY == nil {
		if c.options.Keys.Required {
			return errors.New("the general purpose subchannel has no key, and keys.required is true")
		}
		return nil
	}

	var held protection
	stored := c.stored(a.tmgi)
	if stored != nil {
		held = stored.protection
	}
	delivery := keys.lines[string(a.gpms.MIKEY)]
	hasSDP := keys.lines != nil
	switch {
	case !hasSDP && held.key.Key != nil:
		a.protection = held
	case delivery.Key == nil || delivery.Revoked:
		return errors.New("the general purpose subchannel's key is not for use")
	case isReplay(delivery, held.key):
		return errors.New("a later announcement has replaced this key")
	case delivery.Key == held.key.Key:
		a.protection = protection{key: latest(delivery, held.key), previous: held.previous}
	default:
		a.protection = protection{key: delivery, previous: held.key.Key}
	}
	return nil
}

// musikUses returns what the key downloads of a body are for.
func (c *Client) musikUses(content *body.Body) ([]musikUse, error) {
	var uses []musikUse
	var hasDownload bool
	for _, info := range content.Usage {
		if info.KeyDownload != nil {
			hasDownload = true
			uses = append(uses, c.usesOf(info.KeyDownload)...)
		}
	}
	hasKey := content.MIKEY != nil
	if hasDownload != hasKey {
		return nil, errors.New("a MuSiK download needs both its element and an application/mikey part")
	}
	return uses, nil
}

// usesOf leaves out the groups that are not ours.
func (c *Client) usesOf(download *usage.KeyDownload) []musikUse {
	if !download.Explicit && len(download.Groups) == 0 {
		return []musikUse{{}}
	}
	named := map[string]bool{}
	for _, id := range download.Groups {
		named[uri.Key(id)] = true
	}

	var uses []musikUse
	for _, g := range c.groups {
		if named[uri.Key(g.ID)] {
			uses = append(uses, musikUse{explicit: download.Explicit, group: g})
		}
	}
	return uses
}

// storeMuSiK takes a download that has been checked. It keys, rekeys or unkeys groups.
func (c *Client) storeMuSiK(content *body.Body, d mikey.Delivery) {
	uses, _ := c.musikUses(content)
	for _, use := range uses {
		if c.keys.musiks == nil {
			c.keys.musiks = map[musikUse]mikey.Delivery{}
		}
		c.keys.musiks[use] = latest(d, c.keys.musiks[use])
	}
}

// unprotect returns what a control packet says, or nil if it is not to be obeyed.
func (c *Client) unprotect(via *bearer, packet []byte) []byte {
	if via.key.Key == nil {
		return packet
	}
	plain, err := via.key.Key.Open(packet)
	if err == nil {
		c.keys.opened++
		return plain
	}
	// While the server rekeys, it sends each packet under the old key too. That copy is no error.
	if via.previous != nil {
		if _, err := via.previous.Open(packet); err == nil {
			return nil
		}
	}
	c.keys.dropped++
	c.options.Log.Debug("subchannel control dropped", "tmgi", via.tmgi, "why", err)
	return nil
}

// mayControl reports whether control packets on the bearer via may be about the bearer b. Those on
// a bearer without a key could be forged, and so may not be about one that has a key.
func mayControl(via, b *bearer) bool { return via.key.Key != nil || b.key.Key == nil }

// KeyState names the keys that a client holds. docs/reference/msfmcx.md describes its JSON.
type KeyState struct {
	MSCCKs map[tmgimap.TMGI]string `json:"msccks"`
	// MuSiKs are by the name of the group.
	MuSiKs  map[string]string `json:"musiks"`
	Refused int               `json:"refused_messages"`
	Opened  int               `json:"opened_packets"`
	Dropped int               `json:"dropped_packets"`
}

// KeyState returns the present state.
func (c *Client) KeyState() KeyState {
	c.mu.Lock()
	defer c.mu.Unlock()
	state := KeyState{
		MSCCKs:  map[tmgimap.TMGI]string{},
		MuSiKs:  map[string]string{},
		Refused: c.keys.refused,
		Opened:  c.keys.opened,
		Dropped: c.keys.dropped,
	}
	for _, b := range c.bearers {
		if b.key.Key != nil {
			state.MSCCKs[b.tmgi] = b.key.Key.String()
		}
	}
	for _, g := range c.groups {
		// Of a default key for all, a default key for the group and an explicit key, the last counts.
		for _, use := range []musikUse{{}, {group: g}, {explicit: true, group: g}} {
			d := c.keys.musiks[use]
			if d.Key != nil && !d.Revoked {
				state.MuSiKs[g.Name] = d.Key.String()
			}
		}
	}
	return state
}
