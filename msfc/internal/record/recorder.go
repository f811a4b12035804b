// Package record keeps what has happened: the lives of bearers, outages, and the acts of operators.
package record

import (
	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// LegHealth is the health of a bearer's leg toward one target.
type LegHealth struct {
	Target string
	Health api.Health
	Cause  evidence.Cause
}

// Recorder takes what is to be recorded. None of its methods blocks.
type Recorder struct{}

// Observe takes a change of a bearer.
func (r *Recorder) Observe(bearer.Transition) {}

// AddUsage takes what a bearer has carried.
func (r *Recorder) AddUsage(model.ID, model.Usage) {}

// SetHealth takes the health of a live bearer, at first sight and at each change.
func (r *Recorder) SetHealth(model.ID, api.Health, evidence.Cause, []LegHealth) {}
