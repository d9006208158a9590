//go:build twins

package twins

import (
	"context"
	"fmt"
	"os/exec"
	"testing"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

func sql(statement string) caller {
	return func(f *rig.Function) (string, error) {
		ctx, cancel := context.WithTimeout(context.Background(), patience())
		defer cancel()
		url := "postgresql://postgres@" + f.Address() + "?sslmode=disable&gssencmode=disable"
		output, err := exec.CommandContext(ctx, "psql", "--no-psqlrc", "--quiet", "--tuples-only", "--command", statement, url).CombinedOutput()
		if err != nil {
			err = fmt.Errorf("psql: %w: %s", err, output)
		}
		return string(output), err
	}
}

func TestPostgreSQLsBuffersAreFetchedAndCountedOnce(t *testing.T) {
	const table = 32 * mib
	p := newWorld(t).deploy("postgresql", software.PostgreSQL("--shared_buffers=128MB", "--huge_pages=off", "--autovacuum=off",
		"--max_parallel_workers_per_gather=0", "--authentication_timeout=10min", "--fsync=off"))
	// It listens before it takes callers.
	p.onBoth(func(f *rig.Function) {
		p.must(rig.Await(patience(), func() error { _, err := sql("select")(f); return err }))
	})
	scan := func(name string) caller { return sql("select count(*), sum(hashtext(words)) from " + name) }
	for _, name := range []string{"hot", "cold"} {
		// Eight rows fill a buffer of 8 KiB.
		p.call(sql(fmt.Sprintf("create unlogged table %[1]s (words text); insert into %[1]s select repeat(md5(n::text), 30) from generate_series(1, %d) n",
			name, table>>10)))
		p.call(scan(name))
	}
	written := rig.SwapWritten()
	p.manage(byHand)
	p.isToldTruly("awake")
	p.preloads(scan("hot"), table, table)
	p.countsWrites(written)
	p.call(scan("cold"))
}

func TestMemoryThatIsNoHeapIsFetchedAndCountedOnce(t *testing.T) {
	for _, kind := range []string{"tmpfs", "shared"} {
		t.Run(kind, func(t *testing.T) {
			p := newWorld(t).deploy(kind, software.Holder(kind+":64"))
			written := rig.SwapWritten()
			p.manage(byHand)
			p.preloads(post("/read?part=2"), 32*mib, 32*mib)
			p.countsWrites(written)
			p.call(post("/read"))
		})
	}
}
