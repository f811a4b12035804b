// Reads the pcapng that msfc sends, as the Go package internal/pcapng does for msfctl.

const statisticsBlock = 5;
const packetBlock = 6;
// A block starts with its type and its length, and ends with its length again.
const blockHeader = 8;
const blockTrailer = 4;
// The options of a statistics block follow an interface and a time.
const statisticsOptionsAt = blockHeader + 12;
const options = { comment: 1, endTime: 3, dropped: 5 };
const failurePrefix = 'failed: ';
const littleEndian = true;

// PcapngReader keeps only whole blocks, so that its file is valid wherever the download ends.
export class PcapngReader {
  bytes = 0;
  packets = 0;
  // missed counts the packets that the file lacks.
  missed = 0;
  // isComplete means that the last block has come. The ending then says why the file ends early, if it does.
  isComplete = false;
  ending = { why: '', failed: false };

  #parts = [];
  #rest = new Uint8Array();

  add(chunk) {
    const data = new Uint8Array(this.#rest.length + chunk.length);
    data.set(this.#rest);
    data.set(chunk, this.#rest.length);
    const view = new DataView(data.buffer);

    let at = 0;
    while (at + blockHeader <= data.length) {
      const type = view.getUint32(at, littleEndian);
      const length = view.getUint32(at + 4, littleEndian);
      if (length < blockHeader + blockTrailer) throw new RangeError('it is not pcapng');
      if (at + length > data.length) break;
      if (type === packetBlock) this.packets++;
      if (type === statisticsBlock) this.#readStatistics(view, at + statisticsOptionsAt, at + length - blockTrailer);
      at += length;
    }
    this.#parts.push(data.subarray(0, at));
    this.#rest = data.subarray(at);
    this.bytes += at;
  }

  #readStatistics(view, start, end) {
    let at = start;
    while (at < end) {
      const code = view.getUint16(at, littleEndian);
      const length = view.getUint16(at + 2, littleEndian);
      const value = new DataView(view.buffer, at + 4, length);
      if (code === options.dropped) this.missed = Number(value.getBigUint64(0, littleEndian));
      if (code === options.endTime) this.isComplete = true;
      if (code === options.comment) this.ending = endingOf(new TextDecoder().decode(value));
      at += 4 + 4 * Math.ceil(length / 4);
    }
  }

  toBlob() {
    return new Blob(this.#parts, { type: 'application/x-pcapng' });
  }
}

function endingOf(comment) {
  const failed = comment.startsWith(failurePrefix);
  return { why: failed ? comment.slice(failurePrefix.length) : comment, failed };
}
