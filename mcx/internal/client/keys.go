package client

import (
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/mikey"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// TS 24.379 spells warning 136 in one way in 14.3.2, and in another in 14.3.4.
const (
	announcementWarning = "136 authentication of the MIKEY-SAKE I_MESSAGE failed"
	downloadWarning     = "136 authentication of the MIKEY-SAKKE I_MESSAGE failed"
)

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
	musiks musiks
	// refused counts messages, and opened and dropped count control packets.
	refused, opened, dropped int
}

// protection is an announcement's MSCCK, and the one before it.
type protection struct {
	key      mikey.Delivery
	previous mikey.Delivery
}

// isProtected is false if there never was a key, or the server has revoked it (TS 24.379 4.7.2).
func (p protection) isProtected() bool { return p.key.Key != nil && !p.key.Revoked }

// isUsable reports whether a delivery has a key that is neither revoked nor expired (TS 33.180 E.6).
func isUsable(d mikey.Delivery) bool {
	hasExpired := !d.Expiry.IsZero() && !time.Now().Before(d.Expiry)
	return d.Key != nil && !d.Revoked && !hasExpired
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
	downloads := keyDownloads(content)
	hasDownload := len(downloads) > 0
	hasKey := content.MIKEY != nil
	if hasDownload != hasKey {
		return badRequest(errors.New("a MuSiK download needs both its element and an application/mikey part"))
	}

	err := c.verifyKeys(list, downloads, keys)
	if err == nil {
		return nil
	}
	c.keys.refused++
	c.options.Log.Warn("a key is refused", "why", err)
	// The sender is not told which check failed.
	if hasDownload {
		return &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: downloadWarning}
	}
	return &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: announcementWarning}
}

func (c *Client) verifyKeys(list []announcement, downloads []*usage.KeyDownload, keys unwrappedKeys) error {
	if keys.err != nil {
		return keys.err
	}
	for i := range list {
		if err := c.assignKey(&list[i], keys); err != nil {
			return err
		}
	}
	for _, download := range downloads {
		if c.isMuSiKReplay(download, keys.download) {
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
	case delivery.Key == nil:
		return errors.New("the general purpose subchannel's key is not for use")
	case isReplay(delivery, held.key):
		return errors.New("a later announcement has replaced this key")
	case delivery.Revoked && c.options.Keys.Required:
		if stored != nil {
			stored.expireKeys(delivery.Sent)
		}
		return errors.New("the general purpose subchannel's key is revoked, and keys.required is true")
	case delivery.Key == held.key.Key:
		a.protection = protection{key: latest(delivery, held.key), previous: held.previous}
	default:
		a.protection = protection{key: delivery, previous: held.key}
	}
	return nil
}

// expireKeys is for a revocation that is refused. The key must not be used after it (TS 33.180 5.2.4),
// and the client takes no packets in the clear, so it takes none until it has another key.
func (p *protection) expireKeys(revocationSent time.Time) {
	p.key.Expiry = time.Now()
	p.key.Sent = revocationSent
	p.previous = mikey.Delivery{}
}

// unprotect returns what a control packet says, or nil if it is not to be obeyed.
func (c *Client) unprotect(via *bearer, packet []byte) []byte {
	if !via.isProtected() {
		return packet
	}
	plain, err := openWith(via.key, packet)
	if err == nil {
		c.keys.opened++
		return plain
	}

	plain, previousErr := openWith(via.previous, packet)
	switch {
	case previousErr != nil:
		c.keys.dropped++
		c.options.Log.Debug("subchannel control dropped", "tmgi", via.tmgi, "why", err)
	case time.Now().Before(via.key.Activation):
		// The server does not send under the new key yet (TS 33.180 E.6.4).
		c.keys.opened++
		return plain
	}
	// While the server rekeys, it sends each packet under the old key too. That copy is no error.
	return nil
}

func openWith(d mikey.Delivery, packet []byte) ([]byte, error) {
	if !isUsable(d) {
		return nil, errors.New("the key has expired or is revoked")
	}
	return d.Key.Open(packet)
}

// mayControl reports whether control packets on the bearer via may be about the bearer b. Those on
// a bearer without a key could be forged, and so may not be about one that has a key.
func mayControl(via, b *bearer) bool { return via.isProtected() || !b.isProtected() }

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
		if isUsable(b.key) {
			state.MSCCKs[b.tmgi] = b.key.Key.String()
		}
	}
	for _, g := range c.groups {
		d := c.keys.musiks.of(g)
		if isUsable(d) {
			state.MuSiKs[g.Name] = d.Key.String()
		}
	}
	return state
}
