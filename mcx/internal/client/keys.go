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

// unwrapped is the keys of a body: those of its media lines, by their I_MESSAGEs, and its download.
type unwrapped struct {
	lines    map[string]mikey.Delivery
	download mikey.Delivery
	err      error
}

// unwrap takes milliseconds, and so is called without the lock.
func (k Keys) unwrap(content *body.Body) (u unwrapped) {
	open := func(message []byte, purpose mikey.Purpose) (d mikey.Delivery) {
		switch {
		case message == nil || u.err != nil:
		case k.Identity == nil:
			u.err = errors.New("the configuration has no keys")
		default:
			d, u.err = k.Identity.Unwrap(message, k.Server, time.Now())
			if u.err == nil && d.Key.ID().Purpose() != purpose {
				u.err = fmt.Errorf("key %s is for another purpose", d.Key)
			}
		}
		return d
	}
	if content.SDP != nil {
		u.lines = map[string]mikey.Delivery{}
		for _, l := range content.SDP.Lines {
			if l.Kind == subchannel.Application && l.Address.IsValid() {
				u.lines[string(l.MIKEY)] = open(l.MIKEY, mikey.MSCCK)
			}
		}
	}
	u.download = open(content.MIKEY, mikey.MuSiK)
	return u
}

// isReplay reports whether a delivery would undo a later one.
func isReplay(d, held mikey.Delivery) bool {
	return d.Sent.Before(held.Sent) && (d.Key != held.Key || d.Revoked != held.Revoked)
}

func later(d, held mikey.Delivery) mikey.Delivery {
	if d.Sent.Before(held.Sent) {
		return held
	}
	return d
}

// checkKeys gives each announcement its key, and refuses the message if any key is not to be trusted.
func (c *Client) checkKeys(content *body.Body, list []announcement, u unwrapped) *sipnode.Refusal {
	uses, err := c.musikUses(content)
	if err != nil {
		return &sipnode.Refusal{Status: sipnode.BadRequest, Why: err.Error()}
	}
	err = u.err
	for i := 0; i < len(list) && err == nil; i++ {
		err = c.protect(&list[i], u)
	}
	for _, use := range uses {
		if err == nil && isReplay(u.download, c.keys.musiks[use]) {
			err = errors.New("a later download has replaced this one")
		}
	}
	if err == nil {
		return nil
	}
	// The sender is not told which check failed.
	c.keys.refused++
	c.o.Log.Warn("a key is refused", "why", err)
	return &sipnode.Refusal{Status: sipnode.NotAcceptable, Why: warning136}
}

func (c *Client) protect(a *announcement, u unwrapped) error {
	if a.areas == nil || a.line == 0 {
		return nil
	}
	var held protection
	b := c.stored(a.tmgi)
	if b != nil {
		held = b.protection
	}
	d := u.lines[string(a.gpms.MIKEY)]
	switch {
	case a.gpms.MIKEY == nil && c.o.Keys.Required:
		return errors.New("the general purpose subchannel has no key, and keys.required is true")
	case a.gpms.MIKEY == nil:
	case u.lines == nil && held.key.Key != nil: // An update without SDP.
		a.protection = held
	case d.Key == nil || d.Revoked:
		return errors.New("the general purpose subchannel's key is not for use")
	case isReplay(d, held.key):
		return errors.New("a later announcement has replaced this key")
	case d.Key == held.key.Key:
		a.protection = protection{later(d, held.key), held.previous}
	default:
		a.protection = protection{d, held.key.Key}
	}
	return nil
}

// musikUses returns what a key download is for, less the groups that are not ours.
func (c *Client) musikUses(content *body.Body) (uses []musikUse, err error) {
	found := false
	for _, info := range content.Usage {
		download := info.KeyDownload
		if download == nil {
			continue
		}
		found = true
		if !download.Explicit && len(download.Groups) == 0 {
			uses = append(uses, musikUse{})
		}
		named := map[string]bool{}
		for _, id := range download.Groups {
			named[uri.Key(id)] = true
		}
		for _, g := range c.groups {
			if named[uri.Key(g.ID)] {
				uses = append(uses, musikUse{download.Explicit, g})
			}
		}
	}
	if found != (content.MIKEY != nil) {
		return nil, errors.New("a MuSiK download needs both its element and an application/mikey part")
	}
	return uses, nil
}

// storeMuSiK takes a download that has been checked. It keys, rekeys or unkeys groups.
func (c *Client) storeMuSiK(content *body.Body, d mikey.Delivery) {
	uses, _ := c.musikUses(content)
	for _, use := range uses {
		if c.keys.musiks == nil {
			c.keys.musiks = map[musikUse]mikey.Delivery{}
		}
		c.keys.musiks[use] = later(d, c.keys.musiks[use])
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
	// While the server rekeys, each packet has a twin for those who lack the new key.
	if via.previous != nil {
		if _, err := via.previous.Open(packet); err == nil {
			return nil
		}
	}
	c.keys.dropped++
	c.o.Log.Debug("subchannel control dropped", "tmgi", via.tmgi, "why", err)
	return nil
}

// mayControl keeps a bearer without a key from speaking for one that has a key.
func mayControl(via, b *bearer) bool { return via.key.Key != nil || b.key.Key == nil }

// KeyState names the keys that a client holds. docs/keys.md describes its JSON.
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
	state := KeyState{map[tmgimap.TMGI]string{}, map[string]string{}, c.keys.refused, c.keys.opened, c.keys.dropped}
	for _, b := range c.bearers {
		if b.key.Key != nil {
			state.MSCCKs[b.tmgi] = b.key.Key.String()
		}
	}
	for _, g := range c.groups {
		for _, use := range []musikUse{{}, {false, g}, {true, g}} { // The last takes precedence.
			d := c.keys.musiks[use]
			if d.Key != nil && !d.Revoked {
				state.MuSiKs[g.Name] = d.Key.String()
			}
		}
	}
	return state
}
