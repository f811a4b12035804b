package core

import (
	"context"

	"github.com/google/uuid"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// nrfRegistration is the NRF in use, if there is one, and our registration with it.
type nrfRegistration struct {
	*sbi.NRF
	// deregister ends the registration. It is nil if there is none.
	deregister context.CancelFunc
	// deregistered is closed when the last registration has ended. It is nil if there was none.
	deregistered chan struct{}
}

func (r nrfRegistration) waitUntilDeregistered() {
	if r.deregistered != nil {
		<-r.deregistered
	}
}

func (d *Driver) reconfigureNRF(options sbi.NRFOptions, register bool) {
	options.Log = d.env.Log
	options.Confirm = d.env.Confirm
	if options.InstanceID == "" {
		options.InstanceID = d.defaultInstanceID()
	}
	options.Dial = d.env.Dial
	options.NoteHandshake = func(handshake certs.Handshake) { d.env.Certificates.Note(certs.TheNRF(), handshake) }
	options.Tap = d.env.Tap
	d.mu.Lock()
	d.ownID = options.InstanceID
	d.mu.Unlock()

	sameNRF := d.nrf.NRF != nil && d.nrf.Reconfigure(options)
	staysRegistered := sameNRF && register
	if d.nrf.deregister != nil && !staysRegistered {
		d.nrf.deregister()
		d.nrf.deregister = nil
	}
	if !sameNRF {
		options.NoteHandshake(certs.Handshake{}) // What was seen is of another NRF.
		d.replaceNRF(options)
	}
	if d.nrf.NRF != nil && register && d.nrf.deregister == nil {
		d.startRegistration()
	}
}

func (d *Driver) instanceID() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ownID
}

// defaultInstanceID returns a UUID that is the same after a restart. TS 29.571 asks for version 4.
func (d *Driver) defaultInstanceID() string {
	id := uuid.UUID(d.deriveSecret("NF instance")[:16])
	id[6] = id[6]&0x0F | 0x40 // The version.
	id[8] = id[8]&0x3F | 0x80 // The variant.
	return id.String()
}

// replaceNRF closes the old NRF once we have deregistered there.
func (d *Driver) replaceNRF(options sbi.NRFOptions) {
	old := d.nrf
	d.nrf.NRF = nil
	if options.URL != nil {
		d.nrf.NRF = sbi.NewNRF(options)
	}
	if old.NRF != nil {
		d.spawn(func() {
			old.waitUntilDeregistered()
			old.Close()
		})
	}
}

// startRegistration registers in the background, once the previous registration has ended.
func (d *Driver) startRegistration() {
	ctx, cancel := context.WithCancel(d.lifetime)
	previous := d.nrf
	next := nrfRegistration{NRF: d.nrf.NRF, deregister: cancel, deregistered: make(chan struct{})}
	d.nrf = next
	d.spawn(func() {
		defer close(next.deregistered)
		previous.waitUntilDeregistered()
		if d.waitForStart(ctx) {
			next.Register(ctx)
		}
	})
}
