package model

import (
	"errors"

	"github.com/msf-gateway/msf/msfc/internal/area"
)

// The reasons for which a request is refused. Any other error is a failure of the system.
var (
	ErrNotAuthorized     = errors.New("not authorized")
	ErrQuota             = errors.New("quota exceeded")
	ErrResources         = errors.New("out of resources")
	ErrUnknownTMGI       = errors.New("unknown TMGI")
	ErrNoBearer          = errors.New("the TMGI has no bearer")
	ErrUnknownFlow       = errors.New("unknown flow")
	ErrOverlap           = errors.New("overlaps another bearer of the TMGI")
	ErrQoS               = errors.New("QoS not authorized")
	ErrUnknownArea       = area.ErrUnknown
	ErrAreaNotAuthorized = errors.New("service area not authorized")
	ErrStartTime         = errors.New("unsuitable start time")
)

var (
	// ErrUnavailable means that a user plane cannot be asked now. Its bearers are restored when it can.
	ErrUnavailable = errors.New("user plane unavailable")
	// ErrIngressLost means that a bearer can never get its MB2-U address and port back.
	ErrIngressLost = errors.New("the MB2-U address is lost")
)
