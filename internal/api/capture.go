package api

import "time"

// The durations of a capture or a trace.
const (
	MinCaptureDuration     = 100 * time.Millisecond
	DefaultCaptureDuration = 10 * time.Second
	MaxCaptureDuration     = time.Hour
)

// CaptureKeepAlive is the longest silence in the download of a capture or a trace.
const CaptureKeepAlive = time.Second

// CaptureContentType is the media type of pcapng.
const CaptureContentType = "application/x-pcapng"
