-- A pool's record. KEYS[2] lists all pools.

local function decodePoolRow(data, at)
  local id, waiting, priority, parked, due, h1, h2, h3, ticket, cost, queued, limit = unpack(POOL_ROW, data, at)
  return {
    at = at, id = id, held = {h1, h2, h3}, queued = queued, limit = limit,
    place = waiting == 0 and NOWHERE or
      {waiting = waiting, priority = priority, parked = parked == 1, due = due, ticket = ticket, cost = cost},
  }
end

local function encodePoolRow(r)
  local p, h = r.place, r.held
  return pack(POOL_ROW, r.id, p.waiting, p.priority, p.parked and 1 or 0, p.due, h[1], h[2], h[3],
    p.ticket, p.cost, r.queued, r.limit)
end

-- loadPool returns a pool, which is empty if it was missing or damaged.
local function loadPool(key, fleet)
  local data, damaged = fetch(key)
  if data and #data >= POOL_HEAD_SIZE then
    local _, _, last, now, epoch, used, version, t1, t2, t3, t4, refused, checked, renewed, limit, h1, h2, h3, count, n, at =
      unpack(POOL_HEAD, data)
    local from = at + count * BUCKET_SIZE
    local rows = offsets(data, from, n, POOL_ROW_SIZE)
    if rows and now > 0 and now < 2 ^ 53 then
      return {
        key = key, wall = last, now = now, epoch = epoch, used = used, version = version, limit = limit,
        taken = {t1, t2, t3, t4}, refused = refused, held = {h1, h2, h3}, buckets = decodeBuckets(data, at, count),
        checked = checked, renewed = renewed,
        data = data, from = from, rows = rows, added = {}, size = POOL_ROW_SIZE, decode = decodePoolRow, encode = encodePoolRow,
      }
    end
  end
  if damaged or data then fleet.repaired = true end
  return {
    key = key, wall = 0, now = 0, epoch = 0, used = 0, version = 0, limit = 0,
    taken = {0, 0, 0, 0}, refused = 0, held = {0, 0, 0}, buckets = {}, checked = 0, renewed = 0,
    data = '', from = 1, rows = {}, added = {}, size = POOL_ROW_SIZE, decode = decodePoolRow, encode = encodePoolRow,
  }
end

-- retention returns how long a pool is kept after its last use, as in ledger.Idle.
local function retention(pool)
  return (pool.version ~= 0 or pool.taken[1] >= RAMPED_UP) and 25 * HOUR or 10 * MINUTE
end

local function savePool(pool, fleet)
  local renew = math.abs(wall - pool.renewed) > MINUTE
  if renew then pool.renewed = wall end
  local t, h = pool.taken, pool.held
  local parts = {
    pack(POOL_HEAD, MARK, FORMAT, pool.wall, pool.now, pool.epoch, pool.used, pool.version, t[1], t[2], t[3], t[4],
      pool.refused, pool.checked, pool.renewed, pool.limit, h[1], h[2], h[3], #pool.buckets, #pool.rows),
    encodeBuckets(pool.buckets),
  }
  call('HSET', pool.key, 'state', assemble(pool, parts))
  if not renew then return end

  expire(pool.key, retention(pool) + slack(fleet))
  if call('TYPE', KEYS[2]).ok ~= 'set' and call('DEL', KEYS[2]) == 1 then fleet.repaired = true end
  call('SADD', KEYS[2], sub(pool.key, -16))
  expire(KEYS[2], 25 * HOUR + slack(fleet))
end

-- advancePool brings a pool to the present, and drops the rows of instances that
-- are not in the fleet.
local function advancePool(pool, fleet)
  local elapsed = advance(pool, math.huge)
  for _, b in ipairs(pool.buckets) do refill(b, pool.now, elapsed) end
  if pool.checked == fleet.changed then return end
  pool.checked = fleet.changed
  local present = {}
  if fleet.me then present[fleet.me.id] = true end
  if #pool.rows > 0 then
    for i = 1, #fleet.rows do present[row(fleet, i).id] = true end
  end
  keep(pool, function(r) return present[r.id] or crowd.has(r.id) end)
end
