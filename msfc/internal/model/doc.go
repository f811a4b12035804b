// Package model holds the records that the parts of msfc share: leases, bearers, legs and
// notices. Their JSON names are the stored format. It has no behaviour beyond the records' own.
//
// Start with bearer.go and leg.go. errors.go lists the reasons for which a request is refused.
package model
