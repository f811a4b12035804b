// Package fec protects UDP payloads against loss with the Raptor code of RFC 5053,
// framed as FEC scheme 1 of RFC 6681. It knows no IP, SDP or clock.
//
// # Sending
//
// Give each payload to [Encoder.Add] and send it at once, with the trailer appended.
// Send repair payloads on the repair flow. Start a timer when a block opens, and call
// [Encoder.Flush] when its window ends.
//
// A payload that fills its block yields that block's repair before Add returns. Send
// the payload first if you can: otherwise receivers rebuild it, then drop it as a
// duplicate.
//
// A block holds at most MaxSymbols, 512 symbols and 64 KiB, whichever is least. An
// Encoder keeps room for its longest block and its longest repair payload so far. The
// code for each block length is solved once in a process and shared.
//
// # How much repair
//
// A payload of n octets fills s = ceil((n+3)/T) symbols. Raptor needs a few symbols
// more than were lost, so fewer than s+2 seldom rebuild a payload, whatever the rate.
//
//   - A block earns RepairPercent of its symbols. Fractions carry over.
//   - A block that earns too little to rebuild a payload of its mean length borrows the
//     rest from later blocks. When the debt is too high it gets none and repays.
//   - A block of under four symbols gets none: RFC 5053 has no such code, and receivers
//     would take padding for empty datagrams. With T of 25 or less, a lone payload of
//     73 octets is long enough.
//   - Repair is cut where its octets would outweigh those of the source payloads, which
//     RFC 6363 8.2 forbids.
//   - Repair is spread evenly over payloads of one to two times the block's longest
//     source payload, as far as MaxRepairPayload allows.
//
// So at a rate p = RepairPercent/100, each source payload adds its trailer and, over
// time, at most
//
//	p × s × T  octets of repair symbols, in
//	p          repair payloads, each with RepairHeaderSize and its own UDP and IP headers.
//
// If a repair payload can hold only g < 2s-1 symbols, the second line is p × (1 + s/g).
// A stream runs ahead of this by at most 2(s+2) symbols. Payloads of mixed lengths keep
// to the first line, with the largest s for that burst. Whatever the lengths, repair
// payloads add up to no more octets than source payloads, plus s+2 symbols with their
// headers.
//
// # Receiving
//
// Give every source payload to [Decoder.Source] and all repair to [Decoder.Repair], in
// the order of arrival. A lost payload is recovered as soon as what has arrived
// determines its symbols and where it starts, even if others of its block stay lost.
//
// The 8 newest blocks are open. For the 56 before them, repair is ignored and source
// payloads are passed on with no check for duplicates. Any other SBN opens a block.
//
// Blocks of up to 8191 symbols and 4 MiB are decoded. Each keeps at most 1024 unsolved
// repair symbols, and at most 1024 are read from one payload. A Decoder therefore holds
// at most 8 × (2 × min(MaxSymbols × T, 4 MiB) + 1.1 MiB), and far less for short blocks.
//
// A packet that contradicts its block, or 8 in a row for closed blocks, mean a restarted
// sender: the Decoder forgets all blocks and goes on.
//
// The scheme has no integrity check (RFC 6363 9). A wrong payload can be recovered from
// forged or damaged packets, or if a restarted sender reuses the SBN of an open block
// and loss hides the contradiction. A random FirstBlock meets an open block in one
// restart of 8192.
//
// # Reading the source
//
// Start with encoder.go, whose budget.go decides how much repair a block gets, or with
// decoder.go. There, window.go finds a packet's block, block.go finds the payloads in it, and
// system.go solves for lost symbols. raptor.go, solve.go and code.go are the code itself.
//
// As in the RFCs, t is the size of a symbol, k the number of source symbols in a block, sbn a
// source block number, and esi an encoding symbol's ID. An entry is an ADUI: a payload as its
// block holds it, behind its flow and its length, and padded to whole symbols.
package fec
