// Package fec protects UDP payloads with the Raptor code of RFC 5053, framed as
// FEC scheme 1 of RFC 6681.
package fec
