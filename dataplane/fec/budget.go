package fec

// blockStats describes the open block.
type blockStats struct {
	symbols  int // K
	payloads int
	longest  int // symbols of the longest payload
	octets   int // of the payloads alone
}

func (s *blockStats) add(symbols, octets int) {
	s.symbols += symbols
	s.payloads++
	s.longest = max(s.longest, symbols)
	s.octets += octets
}

// A budget decides how much repair each block gets, and in how many packets.
type budget struct {
	percent    int
	symbolSize int
	perPacket  int // most symbols in a repair payload

	hundredths int // of a symbol, earned and not yet sent
	borrowed   int // symbols sent ahead of the rate
	excess     int // repair octets sent beyond the source octets
}

// grant decides on a block's repair, and charges the budget for it.
func (b *budget) grant(block blockStats) (symbols, packets int) {
	// Padding a block to four symbols would make receivers rebuild empty datagrams
	// that nobody sent: zeros read as an entry of flow 0 (RFC 6681 5).
	if block.symbols < minSymbols || b.percent == 0 {
		return 0, 0
	}
	// As many equations as unknowns solve only three times in ten, and two more make
	// it nearly eight. With fewer unknowns the spare ones pay off less.
	mean := ceilDiv(block.symbols, block.payloads)
	minUseful := mean + min(mean-1, 2)

	// Repair must not outweigh the source (RFC 6363 8.2), which it would at a high
	// rate, or when symbols are mostly padding.
	maxOctets := block.octets - b.excess
	if maxOctets > 0 {
		symbols = b.byRate(block.symbols, minUseful)
		for symbols > minUseful && b.octets(symbols-1, block) >= maxOctets {
			symbols--
		}
	}
	b.excess = max(0, b.octets(symbols, block)-maxOctets)
	return symbols, b.packets(symbols, block)
}

// byRate returns the repair for k source symbols: none, or at least minUseful.
func (b *budget) byRate(k, minUseful int) int {
	b.hundredths += k * b.percent
	earned := b.hundredths / 100
	b.hundredths %= 100
	switch {
	case earned >= minUseful:
		// The debt is repaid slowly, or the start of a talk spurt would pay for the end of the last.
		repaid := min(b.borrowed, earned-minUseful, ceilDiv(earned, 4))
		b.borrowed -= repaid
		return earned - repaid
	case b.borrowed-earned <= minUseful:
		b.borrowed += minUseful - earned
		return minUseful
	}
	b.borrowed -= earned
	return 0
}

// packets makes repair payloads about as long as the longest source payload, so
// that losing one costs about the same. Shorter ones would rebuild nothing alone.
func (b *budget) packets(symbols int, block blockStats) int {
	return max(symbols/block.longest, ceilDiv(symbols, b.perPacket))
}

// octets returns the length of all the repair payloads for so many symbols.
func (b *budget) octets(symbols int, block blockStats) int {
	return symbols*b.symbolSize + b.packets(symbols, block)*RepairHeaderSize
}
