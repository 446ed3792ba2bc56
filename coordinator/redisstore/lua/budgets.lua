-- The same rules as accounting.Sync. It returns, for each record, what is wrong with it,
-- its name and its sums; and then a byte for each reservation.
--
-- ARGV: 2 the instance's ID, or nothing to only read; 3 the reservations; then each record's update.

local LEASE_TIMEOUT, RETENTION, EMPTY_RETENTION, MAX_AMOUNT = 5e6, HOUR, MINUTE, 1e18
local FROZEN_TIMEOUT, JOBS_TIMEOUT, JOBS_ID = MINUTE, 2 * MINUTE, NO_KEY
local HEAD, LEASE = '<Hc0dddddd', '<c8dddddd'
local id, ZERO = ARGV[2], {0, 0}

-- An amount is a pair: money and tokens.
local function plus(a, b) return {min(a[1] + b[1], MAX_AMOUNT), min(a[2] + b[2], MAX_AMOUNT)} end
local function minus(a, b) return {max(a[1] - b[1], 0), max(a[2] - b[2], 0)} end
local function empty(a) return a[1] == 0 and a[2] == 0 end

local function within(cap, used, more)
  for i = 1, 2 do
    if cap[i] > 0 and more[i] > 0 and used[i] + more[i] > cap[i] then return false end
  end
  return true
end

local function load(key)
  local body, problem = readState(key)
  local a = {name = '', cap = ZERO, spent = ZERO, estimated = ZERO, leases = {}, problem = problem}
  if not body then return a end
  local name, c1, c2, s1, s2, e1, e2, at = unpack(HEAD, body)
  a.name, a.cap, a.spent, a.estimated = name, {c1, c2}, {s1, s2}, {e1, e2}
  while at <= #body do
    local owner, seq, renewed, r1, r2, w1, w2, after = unpack(LEASE, body, at)
    a.leases[#a.leases + 1] = {id = owner, seq = seq, renewed = renewed, reserved = {r1, r2}, waiting = {w1, w2}}
    at = after
  end
  return a
end

local function save(key, a)
  local parts = {pack(HEAD, #a.name, a.name, a.cap[1], a.cap[2], a.spent[1], a.spent[2], a.estimated[1], a.estimated[2])}
  for i, l in ipairs(a.leases) do
    parts[i + 1] = pack(LEASE, l.id, l.seq, l.renewed, l.reserved[1], l.reserved[2], l.waiting[1], l.waiting[2])
  end
  if call('HSET', key, 'state', encodeState(table.concat(parts))) == 1 then addToList(key) end
end

local function updateJobs(a, started, ended, polled)
  if empty(started) and empty(ended) and not polled then return end
  local held = started
  for i, l in ipairs(a.leases) do
    if l.id == JOBS_ID then
      held = plus(held, table.remove(a.leases, i).reserved)
      break
    end
  end
  local estimated = minus(a.estimated, minus(ended, held))
  a.spent, a.estimated, held = minus(a.spent, minus(a.estimated, estimated)), estimated, minus(held, ended)
  if not empty(held) then
    a.leases[#a.leases + 1] = {id = JOBS_ID, seq = 0, renewed = wall, reserved = held, waiting = ZERO}
  end
end

local function applyUpdate(a, update)
  local name, seq, c1, c2, s1, s2, e1, e2, r1, r2, w1, w2, jobs = unpack('<Hc0ddddddddddd', update)
  local own, others = {id = id, seq = 0}, {}
  for _, l in ipairs(a.leases) do
    local age = math.abs(wall - l.renewed)
    if l.id == id then
      own = l
    elseif age >= RETENTION or (age >= EMPTY_RETENTION and empty(l.reserved)) then
      a.spent, a.estimated = plus(a.spent, l.reserved), plus(a.estimated, l.reserved)
    else
      others[#others + 1] = l
    end
  end
  a.leases = others
  if seq > own.seq then
    local b1, b2, d1, d2, polled = unpack('<ddddB', update, jobs)
    a.spent, a.estimated = plus(a.spent, {s1, s2}), plus(a.estimated, {e1, e2})
    updateJobs(a, {b1, b2}, {d1, d2}, polled == 1)
  end
  if seq >= own.seq then own.seq, own.reserved, own.waiting = seq, {r1, r2}, {w1, w2} end
  own.renewed = wall
  a.own, a.superseded, a.givenName, a.givenCap = own, own.seq > seq, name, {c1, c2}
end

-- alive reports whether an instance still subscribes to its channel, as a frozen process does.
local function alive(instance)
  local channel = sub(KEYS[1], 1, -#'spending' - 1) .. string.format('fleet:%08x%08x', unpack('>II', instance))
  local function listening(command) return (redis.pcall('PUBSUB', command, channel)[2] or 0) > 0 end
  return listening('NUMSUB') or listening('SHARDNUMSUB')
end

local function expired(l)
  local age = math.abs(wall - l.renewed)
  if l.id == JOBS_ID then return age >= JOBS_TIMEOUT end
  return age >= LEASE_TIMEOUT and (age >= FROZEN_TIMEOUT or empty(l.reserved) or not alive(l.id))
end

local function balance(a)
  local b = {spent = a.spent, estimated = a.estimated, reserved = a.own and a.own.reserved or ZERO, waiting = ZERO, lapsed = ZERO}
  for _, l in ipairs(a.leases) do
    if expired(l) then
      b.spent, b.estimated, b.lapsed = plus(b.spent, l.reserved), plus(b.estimated, l.reserved), plus(b.lapsed, l.reserved)
    else
      b.reserved, b.waiting = plus(b.reserved, l.reserved), plus(b.waiting, l.waiting)
    end
  end
  return b
end

local function fits(a, cap, minCost, maxCost)
  local b = a.balance
  return a.own and not a.superseded and within(cap, b.spent, minCost) and (empty(b.reserved) or within(cap, plus(b.spent, b.reserved), maxCost))
end

local accounts = {}
for i = 1, #KEYS - 1 do
  local a = load(KEYS[i + 1])
  if id ~= '' and not a.problem then applyUpdate(a, ARGV[3 + i]) end
  accounts[i], a.balance = a, balance(a)
end

local reservations, at, granted = ARGV[3], 1, {}
while at <= #reservations do
  local l1, l2, m1, m2, caps, after = unpack('<ddddI', reservations, at)
  local maxCost, under, ok = {m1, m2}, {}, true
  at = after
  for i = 1, caps do
    local update, c1, c2, past = unpack('<Idd', reservations, at)
    under[i], at = accounts[update + 1], past
    ok = ok and fits(under[i], {c1, c2}, {l1, l2}, maxCost)
  end
  for _, a in ipairs(ok and under or {}) do
    a.own.reserved, a.balance.reserved = plus(a.own.reserved, maxCost), plus(a.balance.reserved, maxCost)
  end
  granted[#granted + 1] = ok and '1' or '0'
end

local reply = {}
for i, a in ipairs(accounts) do
  if a.own and not (a.name == '' and empty(a.spent) and empty(a.own.reserved) and #a.leases == 0) then
    a.name, a.leases[#a.leases + 1] = a.givenName, a.own
    if not empty(a.givenCap) then a.cap = a.givenCap end
    save(KEYS[i + 1], a)
  end
  local b = a.balance
  reply[3 * i - 2], reply[3 * i - 1] = a.problem or '', a.name
  reply[3 * i] = pack('<dddddddddddd', a.cap[1], a.cap[2], b.spent[1], b.spent[2], b.estimated[1], b.estimated[2],
    b.reserved[1], b.reserved[2], b.waiting[1], b.waiting[2], b.lapsed[1], b.lapsed[2])
end
reply[#reply + 1] = table.concat(granted)
return reply
