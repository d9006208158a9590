package state

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	bolt "go.etcd.io/bbolt"
)

// The file holds one bucket, and the first byte of a key tells its kind. Every value is sealed:
//
//	format byte | uvarint transaction | payload | CRC-32C of the key and all that precedes
//
// So each record can be recognised, dated and trusted with no help from the tree around it. Later
// formats must keep the first byte and the checksum, which is how this one knows to refuse them.
const (
	format     = 1
	bucketName = "spes"

	kindFunction = 'f' // then the serial
	kindHeader   = 'h'
	kindRecord   = 'r' // then the space, with its length before it, and the key
	kindFrame    = 't' // then the sequence number; the last kind, so that frames fill their pages
)

var (
	errDamaged = errors.New("damaged")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func damaged(what string, args ...any) error {
	return fmt.Errorf("%w (%s)", errDamaged, fmt.Sprintf(what, args...))
}

// entry is a key with its unsealed value.
type entry struct{ key, payload []byte }

func numberedKey(kind byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{kind}, number)
}

func (e entry) number() uint64 {
	if len(e.key) != 9 {
		return 0
	}
	return binary.BigEndian.Uint64(e.key[1:])
}

func spacePrefix(space string) []byte { return appendText([]byte{kindRecord}, space) }

func checksum(key, body []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, body)
}

func (e entry) seal(transaction uint64) []byte {
	value := append(binary.AppendUvarint([]byte{format}, transaction), e.payload...)
	return binary.LittleEndian.AppendUint32(value, checksum(e.key, value))
}

func unseal(key, value []byte) (e entry, transaction uint64, err error) {
	end := len(value) - crc32.Size
	if len(key) == 0 || end < 1 || checksum(key, value[:end]) != binary.LittleEndian.Uint32(value[end:]) {
		return entry{}, 0, damaged("a record fails its checksum")
	}
	if value[0] > format {
		return entry{}, 0, fmt.Errorf("%w, in format %d, and this one reads up to format %d: upgrade spes, or move the file away to start afresh",
			ErrNewer, value[0], format)
	}
	d := decoder{rest: value[1:end]}
	transaction = d.unsigned()
	return entry{key, d.rest}, transaction, d.err
}

// header describes the store as a whole.
type header struct {
	slot       time.Duration
	lastSerial serial
}

func (h header) entry() entry {
	return entry{[]byte{kindHeader}, binary.AppendUvarint(binary.AppendVarint(nil, int64(h.slot)), uint64(h.lastSerial))}
}

func decodeHeader(e entry) (header, error) {
	d := decoder{rest: e.payload}
	h := header{time.Duration(d.signed()), serial(d.unsigned())}
	return h, d.err
}

func (h header) accepts(slot time.Duration) error {
	if h.slot != slot {
		return fmt.Errorf("%w, %v and not %v: go on with --slot %[2]v, or move the file away to start afresh",
			ErrSlotLength, h.slot, slot)
	}
	return nil
}

func appendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// decoder reads fields in turn. After a failure it yields zeros.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail() { d.rest, d.err = nil, damaged("a record is cut short") }

func (d *decoder) unsigned() uint64 {
	value, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return value
}

func (d *decoder) signed() int64 {
	zigzag := d.unsigned()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

func (d *decoder) text() string {
	size := d.unsigned()
	if size > uint64(len(d.rest)) {
		d.fail()
		return ""
	}
	text := string(d.rest[:size])
	d.rest = d.rest[size:]
	return text
}

// table is the bucket, with values sealed on the way in and checked on the way out. The entries
// that it returns die with the transaction.
type table struct{ *bolt.Bucket }

func tableOf(tx *bolt.Tx) table {
	bucket := tx.Bucket([]byte(bucketName))
	bucket.FillPercent = 1
	return table{bucket}
}

func (t table) put(e entry) error { return t.Put(e.key, e.seal(uint64(t.Tx().ID()))) }

func (t table) get(key []byte) (entry, error) {
	e, _, err := unseal(key, t.Get(key))
	return e, err
}

func (t table) each(prefix []byte, visit func(entry) error) error {
	cursor := t.Cursor()
	for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
		e, _, err := unseal(key, value)
		if err == nil {
			err = visit(e)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
