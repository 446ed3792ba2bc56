package filestore

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/storetest"
	"github.com/paceline-go/paceline/internal/store"
)

func garbage(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

var damages = map[string]func([]byte) []byte{
	"emptied":           func([]byte) []byte { return nil },
	"cut in the header": func(b []byte) []byte { return b[:10] },
	"cut in the body":   func(b []byte) []byte { return b[:headerSize+9] },
	"zeroed":            func(b []byte) []byte { return make([]byte, len(b)) },
	"garbage":           func([]byte) []byte { return garbage(3 * pageSize) },
	"only the magic":    func(b []byte) []byte { return append(b[:4], garbage(100)...) },
	"one bit":           func(b []byte) []byte { b[headerSize+9] ^= 1; return b },
	"huge length":       func(b []byte) []byte { le.PutUint32(b[12:], 1<<32-1); return b },
}

func TestDamagedRecordsCountAsEmpty(t *testing.T) {
	for kind, damage := range damages {
		for _, name := range []string{fleetName, poolName} {
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				dir := stateDir(t)
				a, b := join(t, open(t, Config{Dir: dir}), 1), join(t, open(t, Config{Dir: dir}), 2)
				a.sync(t, 0, 1)
				edit(t, filepath.Join(dir, name), damage)
				seen := snapshot(t, b.Store)
				assert.Equal(t, name == fleetName, len(seen.Fleet.Rows) == 0)
				assert.Equal(t, name == poolName, len(seen.Pools) == 0)

				result := a.sync(t, 1, 0)
				assert.True(t, result.Repaired)
				assert.Equal(t, name == fleetName, result.Joined)
				assert.False(t, a.sync(t, 1, 0).Repaired)
				result = b.sync(t, 0, 1)
				assert.False(t, result.Repaired)
				assert.Equal(t, store.PoolFull, result.Obstacle)
			})
		}
	}
}

func TestDamagedIndexIsMadeAgain(t *testing.T) {
	c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
	use := func(n int) store.Identity {
		c.step.Identity = storetest.Tenant(n)
		c.step.Key = c.step.Identity.Key()
		c.sync(t, 0, 0)
		return c.step.Identity
	}
	tenants := 2 * store.IndexAbove
	for n := range tenants {
		use(n)
	}
	require.NoError(t, c.Prune(t.Context()))
	noRoom := func(b []byte) []byte { return append(b[:blockSize], garbage(len(b)-blockSize)...) }
	for _, damage := range []func([]byte) []byte{damages["emptied"], damages["zeroed"], damages["garbage"], noRoom} {
		edit(t, c.dir.path(indexName), damage)
		tenants++
		want := use(tenants)
		for range 2 {
			_, pool, err := c.Latest(t.Context(), want)
			require.NoError(t, err)
			require.NotNil(t, pool)
			assert.Equal(t, want, pool.Identity)
		}
		_, _, indexed := c.lookUp(t.Context(), want, c.alive)
		assert.True(t, indexed)
	}
}

func TestNewerFormatIsLeftAlone(t *testing.T) {
	for _, name := range []string{fleetName, poolName, tasksName} {
		t.Run(name, func(t *testing.T) {
			dir, wall, ctx := stateDir(t), new(clock), t.Context()
			c := join(t, open(t, Config{Dir: dir, Now: wall.now}), 1)
			c.sync(t, 0, 0)
			require.NoError(t, c.Publish(ctx, 1, numberedTasks(0, 1, 1)))
			path := filepath.Join(dir, name)
			edit(t, path, func(b []byte) []byte { b[4] = 2; return b })
			want := readFile(t, path)

			wall.advance(48 * time.Hour)
			var errs [3]error
			if name == tasksName {
				errs[0] = c.Publish(ctx, 1, numberedTasks(1, 1, 1))
				_, _, errs[1] = c.Claim(ctx, 1, 1, new(store.Steal))
				_, errs[2] = c.Backlog(ctx)
			} else {
				errs[0], errs[1] = c.try(t, 0, 1), c.try(t, 0, 0)
				_, errs[2] = c.Snapshot(ctx, everyPool)
			}
			for _, err := range errs {
				assert.ErrorIs(t, err, store.ErrNewerFormat)
			}
			for _, err := range []error{c.Prune(ctx), c.Join(ctx, store.Member{ID: 2}, nil), c.Leave(ctx, 1)} {
				assert.Equal(t, name == fleetName, err != nil, "%v", err)
			}
			assert.Equal(t, want, readFile(t, path))
		})
	}
}

func TestOverwrittenMemberIsWrittenAgain(t *testing.T) {
	c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
	edit(t, c.dir.path(numbered(store.ID(1), instanceSuffix)), damages["garbage"])
	assert.Empty(t, snapshot(t, c.Store).Members)
	time.Sleep(checkEvery)
	c.sync(t, 0, 0)
	assert.Equal(t, "worker", snapshot(t, c.Store).Members[1].Label)
}

// A kill comes before a write, after it, or between two of its pages. Only the
// last write of a save touches the first page.
func TestRecordSurvivesAnInterruptedSave(t *testing.T) {
	path, random := filepath.Join(t.TempDir(), "record"), rand.New(rand.NewPCG(1, 2))
	r := record{file: file{path: path}, magic: poolMagic}
	defer r.close()
	load := func(image []byte) []byte {
		require.NoError(t, os.WriteFile(path+"-image", image, fileMode))
		f, err := openFile(path+"-image", os.O_RDONLY)
		require.NoError(t, err)
		defer f.close()
		body, err := (&record{file: f, magic: poolMagic}).load(new([]byte))
		require.NoError(t, err)
		return body
	}

	const largest = 5 * pageSize
	var old, before []byte
	for i := range 80 {
		sizes := []int{1, pageSize - headerSize, pageSize - headerSize + 1, 1 + random.IntN(largest), 1 + random.IntN(largest)}
		body := bytes.Repeat([]byte{byte(i)}, sizes[random.IntN(len(sizes))])
		require.NoError(t, r.save(append(make([]byte, headerSize), body...)))
		after := readFile(t, path)
		require.Equal(t, body, load(after))
		require.LessOrEqual(t, len(after), pageSize+3*largest)
		if i > 0 {
			interrupted := bytes.Clone(after)
			copy(interrupted, before[:min(len(before), pageSize)])
			require.Equal(t, old, load(interrupted))
		}
		old, before = body, after
	}
}
